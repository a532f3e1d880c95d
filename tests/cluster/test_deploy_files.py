"""The deployment files that need a cloud or a scheduler are checked without one."""

import json
import subprocess
from pathlib import Path

import jsonschema
import pytest
import ray
import yaml

from tests.support.processes import REPOSITORY

CLUSTER = yaml.safe_load((REPOSITORY / "cluster.yaml").read_text())


def test_cluster_yaml_meets_rays_schema():
    schema = json.loads((Path(ray.__file__).parent / "autoscaler/ray-schema.json").read_text())
    jsonschema.validate(CLUSTER, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(CLUSTER | {"max_wrokers": 1}, schema)


def test_only_ssh_is_open_and_not_to_everyone():
    (rule,) = CLUSTER["provider"]["security_group"]["IpPermissions"]
    assert (rule["FromPort"], rule["ToPort"]) == (22, 22)
    assert all(source["CidrIp"].endswith("/32") for source in rule["IpRanges"])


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
    assert cluster.keys() <= {"enableInTreeAutoscaling", "headGroupSpec", "workerGroupSpecs"}
    assert cluster["headGroupSpec"].keys() == {"rayStartParams", "template"}
    for group in cluster["workerGroupSpecs"]:
        assert group.keys() == {"groupName", "replicas", "minReplicas", "maxReplicas", "rayStartParams", "template"}
    for group in [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]:
        assert all(isinstance(value, str) for value in group["rayStartParams"].values())
    subprocess.run(["bash", "-n", "-c", spec["entrypoint"]], check=True)


@pytest.mark.parametrize("script", ["slurm.sh", "local_cluster.sh"])
def test_shell_scripts_parse(script):
    subprocess.run(["bash", "-n", REPOSITORY / "deploy" / script], check=True)
