"""Whether a cluster has, or may yet get, a node that can run a chain."""

from collections.abc import Iterable, Mapping
from math import inf
from pathlib import Path

import ray

from raysampler.errors import InputError

Resources = Mapping[str, float]

_LAUNCHER_CONFIG = "~/ray_bootstrap_config.yaml"  # `ray up` leaves it on the head
_NODE_TYPE_LABEL = "ray.io/node-group"  # on the nodes that the launcher or KubeRay starts


def check_nodes(cpus: int, memory: int, private: bool) -> None:
    """Refuse a chain that is too large for every node, unless an autoscaler or a first worker may yet bring one."""
    nodes = node_resources()
    if not private:
        types = _launcher_node_types()
        if not types and any(_NODE_TYPE_LABEL in node["Labels"] for node in ray.nodes()):
            return  # Ray does not tell a driver which node types an autoscaler has
        nodes = [*nodes, *types]
    nodes = [node for node in nodes if node.get("CPU")]
    if nodes and not fits(cpus, memory, nodes):
        largest = max(nodes, key=lambda node: (min(node["CPU"], cpus), node.get("memory", inf)))
        has = [_cpus(int(largest["CPU"]))] if largest["CPU"] < inf else []
        has += [_gigabytes(largest["memory"])] if "memory" in largest else []
        cure = "Lower --threads, or use larger nodes." if largest["CPU"] < cpus else "Use nodes with more memory."
        raise InputError(
            f"No node can run a chain, which needs {needs(cpus, memory)}: the largest has {' and '.join(has)}. {cure}"
        )


def fits(cpus: int, memory: int, nodes: Iterable[Resources]) -> bool:
    return any(node.get("CPU", 0) >= cpus and node.get("memory", memory) >= memory for node in nodes)


def needs(cpus: int, memory: int) -> str:
    return f"{_cpus(cpus)} and {_gigabytes(memory)}"


def node_resources() -> list[Resources]:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def _launcher_node_types() -> list[Resources]:
    """The workers that `ray up`'s autoscaler may start. One whose CPUs are not stated may have any number."""
    import yaml

    try:
        config = yaml.safe_load(Path(_LAUNCHER_CONFIG).expanduser().read_text())
        return [
            {"CPU": inf} | kind.get("resources", {})
            for name, kind in config["available_node_types"].items()
            if name != config["head_node_type"] and kind.get("max_workers") != 0
        ]
    except (OSError, KeyError, TypeError, yaml.YAMLError):
        return []


def _cpus(count: int) -> str:
    return f"{count} CPU{'s' * (count != 1)}"


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:.1f} GB"
