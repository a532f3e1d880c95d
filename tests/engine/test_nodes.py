"""Which clusters refuse a chain at once."""

import shutil

import pytest

from raysampler.engine import nodes
from raysampler.errors import InputError
from tests.support.processes import REPOSITORY

GB = 10**9


@pytest.fixture
def cluster(monkeypatch, tmp_path):
    def have(*cpus, labels=None):
        found = [{"Alive": True, "Resources": {"CPU": n, "memory": 4 * GB}, "Labels": labels or {}} for n in cpus]
        monkeypatch.setattr(nodes.ray, "nodes", lambda: found)

    monkeypatch.setenv("HOME", str(tmp_path))
    return have


def test_a_fixed_cluster_is_judged_by_its_workers_once_it_has_any(cluster):
    cluster(0)
    nodes.check_nodes(64, GB, private=False)
    cluster(0, 2)
    nodes.check_nodes(2, GB, private=False)
    with pytest.raises(InputError, match="needs 3 CPUs and 1.0 GB: the largest has 2 CPUs and 4.0 GB. Lower --threads"):
        nodes.check_nodes(3, GB, private=False)
    with pytest.raises(InputError, match="more memory"):
        nodes.check_nodes(1, 5 * GB, private=False)


@pytest.mark.parametrize("workers", [(), (2,)])
def test_the_launchers_cluster_is_judged_by_its_node_types(cluster, tmp_path, workers):
    shutil.copy(REPOSITORY / "cluster.yaml", tmp_path / "ray_bootstrap_config.yaml")
    cluster(0, *workers, labels={"ray.io/node-group": "head"})
    nodes.check_nodes(8, 10 * GB, private=False)
    with pytest.raises(InputError, match="the largest has 8 CPUs and 11.0 GB"):
        nodes.check_nodes(9, GB, private=False)


def test_an_autoscaler_with_unknown_node_types_gets_its_chance(cluster, monkeypatch):
    from ray._private.resource_and_label_spec import ResourceAndLabelSpec

    monkeypatch.setenv("RAY_NODE_TYPE_NAME", "chains")  # as KubeRay does
    cluster(0, 2, labels=ResourceAndLabelSpec._get_default_labels(None))
    nodes.check_nodes(8, GB, private=False)
    with pytest.raises(InputError, match="No node can run a chain"):
        nodes.check_nodes(8, GB, private=True)
