"""Ray actors that each hold one chain at a time, and are replaced when they die or fall silent.

An actor keeps nothing that matters and never touches the store: each request brings its checkpoint, and each answer
takes it back. So a chain can move to any node, and an actor wrongly thought dead can do no harm.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ray
from ray import cloudpickle

from raysampler.engine.chain import Batch, Failure, Job, Request
from raysampler.engine.cluster import restore_home
from raysampler.engine.environment import differences, environment
from raysampler.engine.sampling import Execution
from raysampler.errors import InputError, SamplingError

MAX_FAILED_STARTS = 8


class ChainActor:
    """The constructor takes nothing, because Ray handles large constructor arguments badly."""

    def environment(self) -> dict[str, str]:
        restore_home()
        return environment()

    def load(self, job: bytes) -> None:
        self.job: Job = cloudpickle.loads(job)

    def advance(self, request: Request) -> Batch | Failure:
        return self.job.advance(request)


@dataclass
class _Slot:
    actor: Any
    call: Any  # the answer being waited for, if any
    stage: str = "starting"  # then "loading", then "ready"
    request: Request | None = None
    deadline: float = float("inf")


def check_nodes(cpus: int, memory: int, private: bool) -> None:
    """Refuse a chain that is too large for every node, unless an autoscaler or a first worker may yet bring one."""
    nodes = [node for node in _node_resources() if node.get("CPU")]
    if nodes and not _fits(cpus, memory, nodes) and (private or not _may_grow_to(cpus, memory)):
        raise InputError(
            f"No node can run a chain, which needs {_needs(cpus, memory)}: the largest has "
            f"{_needs(int(max(n['CPU'] for n in nodes)), int(max(n.get('memory', 0) for n in nodes)))}. "
            "Lower --threads, or use larger nodes."
        )


class ActorPool:
    """Asks Ray for up to `limit` actors. Those that find no room hold no process, and tell an autoscaler to grow."""

    expected = environment()

    def __init__(self, job: Job, execution: Execution, memory: int, limit: int, notice: Callable[[str], None]) -> None:
        self.execution, self.memory, self.limit, self.notice = execution, memory, limit, notice
        self.job = ray.put(cloudpickle.dumps(job))
        self.remote: Any = ray.remote(num_cpus=execution.threads, memory=memory)(ChainActor)
        self.slots: list[_Slot] = []
        self.patience = execution.patience
        self.failed_starts = 0
        self.last_node_seen = time.monotonic()
        self.warned: set[str] = set()

    def idle(self) -> int:
        return sum(slot.call is None for slot in self.slots)

    def resize(self, chains: int) -> None:
        """Keep as many actors as there are unfinished chains, so that spare nodes can be given up."""
        wanted = min(chains, self.limit)
        while len(self.slots) < wanted:
            actor = self.remote.remote()
            self.slots.append(_Slot(actor, actor.environment.remote()))
        spare = sorted((slot for slot in self.slots if slot.request is None), key=lambda slot: slot.stage == "ready")
        for slot in spare[: len(self.slots) - wanted]:
            self._retire(slot)

    def submit(self, request: Request) -> None:
        slot = next(slot for slot in self.slots if slot.call is None)
        slot.request, slot.call = request, slot.actor.advance.remote(request)
        slot.deadline = time.monotonic() + request.seconds + self.patience

    def collect(self, seconds: float) -> list[Batch | Failure]:
        """Whatever ends within `seconds`."""
        calls = {slot.call: slot for slot in self.slots if slot.call is not None}
        ready = ray.wait(list(calls), timeout=seconds)[0] if calls else []
        outcomes = [self._answer(calls[call]) for call in ready]
        overdue = [slot for slot in self.slots if time.monotonic() > slot.deadline]
        silent = [slot for slot in overdue if not ray.wait([slot.call], timeout=0.1)[0]]
        outcomes += [self._lose(slot, f"it gave no answer for {self.patience:.0f} s") for slot in silent]
        if silent:
            self.patience *= 2  # in case a sweep really takes that long
        self._watch_nodes()
        return [outcome for outcome in outcomes if outcome]

    def close(self) -> None:
        for slot in list(self.slots):
            self._retire(slot)

    def _answer(self, slot: _Slot) -> Batch | Failure | None:
        try:
            answer = ray.get(slot.call, timeout=self.patience)
        except ray.exceptions.RayTaskError as error:
            return self._lose(slot, f"{type(error.cause).__name__}: {error.cause}")
        except ray.exceptions.RayError as error:
            return self._lose(slot, f"its process or machine was lost ({type(error).__name__})")
        slot.call, slot.request, slot.deadline = None, None, float("inf")
        if slot.stage == "starting":
            self._compare(answer)
            slot.stage, slot.call = "loading", slot.actor.load.remote(self.job)
            slot.deadline = time.monotonic() + self.patience
            return None
        slot.stage, self.failed_starts = "ready", 0
        if isinstance(answer, Failure):
            self._retire(slot)  # the second try gets a fresh process
        return answer

    def _lose(self, slot: _Slot, cause: str) -> Failure | None:
        self._retire(slot)
        if slot.request:
            return Failure(slot.request.chain, cause)
        self.failed_starts += 1
        if self.failed_starts >= MAX_FAILED_STARTS + self.limit:
            raise SamplingError(f"Workers keep failing to start: {cause}. Install the same code on every node.")
        return None

    def _retire(self, slot: _Slot) -> None:
        self.slots.remove(slot)
        ray.kill(slot.actor)

    def _compare(self, found: dict[str, str]) -> None:
        changed = differences(self.expected, found)
        if found["raysampler"] != self.expected["raysampler"]:
            raise SamplingError(f"A worker has {changed}. Install the same version on every node.")
        if changed:
            self._warn(
                f"A worker has {changed}. Its draws are valid, but may differ in their last bits from a rerun's."
            )

    def _watch_nodes(self) -> None:
        waited = time.monotonic() - self.last_node_seen
        cpus = self.execution.threads
        if any(slot.stage != "starting" for slot in self.slots):
            self.last_node_seen = time.monotonic()
        elif waited > min(10, self.execution.patience):
            if _fits(cpus, self.memory, _node_resources()):
                self.last_node_seen = time.monotonic()
                if not _fits(cpus, self.memory, [ray.available_resources()]):
                    self._warn(f"Waiting for other work on the cluster to free {_needs(cpus, self.memory)}.")
            elif waited > self.execution.patience:
                raise SamplingError(f"No node with {_needs(cpus, self.memory)} came in {waited:.0f} s. Add one.")
            else:
                self._warn(f"Waiting for a node with {_needs(cpus, self.memory)}.")

    def _warn(self, text: str) -> None:
        if text not in self.warned:
            self.warned.add(text)
            self.notice(text)


def _needs(cpus: int, memory: int) -> str:
    return f"{cpus} CPU{'s' * (cpus != 1)} and {memory / 1e9:.1f} GB"


def _node_resources() -> list[dict[str, float]]:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def _fits(cpus: int, memory: int, nodes: list[dict[str, float]]) -> bool:
    return any(node.get("CPU", 0) >= cpus and node.get("memory", memory) >= memory for node in nodes)


def _may_grow_to(cpus: int, memory: int) -> bool:
    try:  # Ray has no public call for the autoscaler's node types
        config = ray._private.state.state.get_cluster_config()
    except AttributeError:
        return True
    groups = config.node_group_configs if config else []
    return _fits(cpus, memory, [dict(group.resources) for group in groups if group.max_count != 0])
