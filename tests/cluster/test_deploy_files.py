"""The deployment files that need a cloud or a scheduler are checked without one."""

import json
import os
import shlex
import subprocess
import tomllib
from pathlib import Path

import boto3
import jsonschema
import moto
import pytest
import ray
import typer
import yaml
from ray.autoscaler._private.aws.config import bootstrap_aws
from ray.autoscaler._private.aws.node_provider import AWSNodeProvider

from raysampler.cli.main import app
from tests.support.processes import REPOSITORY

CLUSTER = yaml.safe_load((REPOSITORY / "cluster.yaml").read_text())


def test_cluster_yaml_meets_rays_schema():
    schema = json.loads((Path(ray.__file__).parent / "autoscaler/ray-schema.json").read_text())
    jsonschema.validate(CLUSTER, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(CLUSTER | {"max_wrokers": 1}, schema)


@pytest.fixture
def ec2(monkeypatch, tmp_path):
    """Moto's EC2 and IAM, in this process."""
    for name in [name for name in os.environ if name.startswith("AWS_ENDPOINT_URL") or name == "AWS_PROFILE"]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))  # the launcher makes an SSH key there
    with moto.mock_aws():
        for name in ("raysampler-head", "raysampler-worker"):
            boto3.client("iam").create_instance_profile(InstanceProfileName=name)
        yield boto3.client("ec2", CLUSTER["provider"]["region"])


def test_the_launcher_opens_no_port_and_gives_workers_their_role(ec2):
    def open_to_everyone():
        found = ec2.describe_security_groups()["SecurityGroups"]
        return "0.0.0.0/0" in str([group["IpPermissions"] for group in found])

    group = ec2.create_security_group(GroupName="mine", Description="mine")["GroupId"]
    edited = yaml.safe_load((REPOSITORY / "cluster.yaml").read_text().replace("sg-00000000000000000", group))
    config = bootstrap_aws(edited)
    assert not open_to_everyone()
    provider = AWSNodeProvider(config["provider"], config["cluster_name"])
    provider.create_node(config["available_node_types"]["spot"]["node_config"], {}, 1)
    (worker,) = ec2.describe_instances()["Reservations"][0]["Instances"]
    assert [each["GroupId"] for each in worker["SecurityGroups"]] == [group]
    assert worker["IamInstanceProfile"]["Arn"].endswith("/raysampler-worker")

    del edited["available_node_types"]["spot"]["node_config"]["SecurityGroupIds"]
    bootstrap_aws(edited)
    assert open_to_everyone()


@pytest.mark.parametrize("role", ["head", "worker"])
def test_policies_are_well_formed_and_allow_the_bucket(ec2, role):
    text = (REPOSITORY / f"deploy/{role}-policy.json").read_text()
    boto3.client("iam").create_policy(PolicyName=role, PolicyDocument=text)
    allowed = json.loads(text)["Statement"][0]["Action"]
    assert {"s3:ListBucket", "s3:GetObject", "s3:PutObject", "s3:DeleteObject"} <= set(allowed)


def test_the_launcher_copies_what_pip_needs_and_no_more():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    assert set(CLUSTER["file_mounts"].values()) == {"raysampler", "pyproject.toml", project["readme"]}


def test_the_rayjob_uses_only_fields_of_the_v1_api():
    job = yaml.safe_load((REPOSITORY / "deploy/rayjob.yaml").read_text())
    assert (job["apiVersion"], job["kind"]) == ("ray.io/v1", "RayJob")
    spec = job["spec"]
    assert spec.keys() <= {
        "entrypoint",
        "backoffLimit",
        "shutdownAfterJobFinishes",
        "ttlSecondsAfterFinished",
        "rayClusterSpec",
    }
    cluster = spec["rayClusterSpec"]
    assert cluster.keys() <= {
        "rayVersion",
        "authOptions",
        "enableInTreeAutoscaling",
        "headGroupSpec",
        "workerGroupSpecs",
    }
    assert cluster["authOptions"] == {"mode": "token"}
    assert f"RAY_VERSION={cluster['rayVersion']}\n" in (REPOSITORY / "deploy/Dockerfile").read_text()
    assert cluster["headGroupSpec"].keys() == {"rayStartParams", "template"}
    for group in cluster["workerGroupSpecs"]:
        assert group.keys() == {"groupName", "replicas", "minReplicas", "maxReplicas", "rayStartParams", "template"}
    for group in [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]:
        assert all(isinstance(value, str) for value in group["rayStartParams"].values())
        assert group["template"]["spec"]["serviceAccountName"]


def test_the_rayjobs_command_is_one_that_raysampler_takes():
    entrypoint = yaml.safe_load((REPOSITORY / "deploy/rayjob.yaml").read_text())["spec"]["entrypoint"]
    _, name, *arguments = shlex.split(entrypoint)
    typer.main.get_command(app).commands[name].make_context(name, list(arguments))  # it empties the list
    assert "--continue" in arguments


@pytest.mark.parametrize("script", ["slurm.sh", "local_cluster.sh"])
def test_shell_scripts_parse(script):
    subprocess.run(["bash", "-n", REPOSITORY / "deploy" / script], check=True)
