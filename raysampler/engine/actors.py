"""The Ray actors of a run, which are replaced when they die or fall silent.

Each writes with a ticket of its own. That is revoked before its chain moves on, so an actor wrongly thought dead can
do no harm.
"""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ray

from raysampler.engine.chain_actor import CONCURRENCY, REACH_SECONDS, ChainActor
from raysampler.engine.environment import differences, environment
from raysampler.engine.messages import Destination, Failure, News, Orders, Receipt, Turn
from raysampler.engine.nodes import fits, needs, node_resources
from raysampler.engine.relay import carry_out
from raysampler.engine.sampling import Execution
from raysampler.engine.worker import LONGEST_BATCH
from raysampler.errors import SamplingError
from raysampler.store.locks import Lease

MAX_FAILED_STARTS = 8


@dataclass(frozen=True)
class Fleet:
    """The actors that a run may ask for. Those that find no room hold no process, and tell an autoscaler to grow."""

    job: bytes
    execution: Execution
    memory: int
    limit: int


@dataclass(eq=False)
class _Slot:
    actor: Any
    ticket: str
    call: Any  # the answer being waited for
    stage: str = "starting"  # then "loading", then "ready"
    chain: int | None = None
    deadline: float = float("inf")
    retired: bool = False


class ActorPool:
    expected = environment()

    def __init__(self, fleet: Fleet, lease: Lease, destination: Destination, notice: Callable[[str], None]) -> None:
        self.fleet, self.lease, self.destination, self.notice = fleet, lease, destination, notice
        self.job = ray.put(fleet.job)
        options = {"num_cpus": fleet.execution.threads, "memory": fleet.memory, "max_concurrency": CONCURRENCY}
        self.remote: Any = ray.remote(**options)(ChainActor)
        self.slots: list[_Slot] = []
        self.orders, self.serial = Orders(), 0
        self.patience = fleet.execution.patience
        self.failed_starts = 0
        self.last_node_seen = time.monotonic()
        self.warned: set[str] = set()

    def idle(self) -> int:
        return sum(slot.stage == "ready" and slot.chain is None for slot in self.slots)

    def resize(self, chains: int) -> None:
        """Keep as many actors as there are unfinished chains, so that spare nodes can be given up."""
        wanted = min(chains, self.fleet.limit)
        for ticket in self.lease.grant(wanted - len(self.slots)) if wanted > len(self.slots) else ():
            actor = self.remote.remote()
            self.slots.append(_Slot(actor, ticket, actor.environment.remote()))
        spare = sorted((slot for slot in self.slots if slot.chain is None), key=lambda slot: slot.stage == "ready")
        for slot in spare[: len(self.slots) - wanted]:
            self._retire(slot)

    def order(self, orders: Orders) -> None:
        self.orders, self.serial = orders, self.serial + 1
        for slot in self.slots:
            if slot.chain is not None:
                slot.actor.order.remote(self.serial, orders)

    def submit(self, turn: Turn) -> None:
        slot = next(slot for slot in self.slots if slot.stage == "ready" and slot.chain is None)
        slot.chain, slot.deadline = turn.chain, time.monotonic() + LONGEST_BATCH + self.patience
        slot.actor.order.remote(self.serial, self.orders, turn)

    def collect(self, seconds: float) -> list[News]:
        calls = {slot.call: slot for slot in self.slots}
        if not calls:
            time.sleep(seconds)
            return []
        ray.wait(list(calls), timeout=seconds)
        ready = ray.wait(list(calls), num_returns=len(calls), timeout=0)[0]
        news = [each for call in ready for each in self._answer(calls[call])]
        overdue = [slot for slot in self.slots if time.monotonic() > slot.deadline]
        silent = [slot for slot in overdue if not ray.wait([slot.call], timeout=0.1)[0]]
        news += [each for slot in silent for each in self._lose(slot, f"it gave no answer for {self.patience:.0f} s")]
        if silent:
            self.patience *= 2  # in case a sweep really takes that long
        self._watch_nodes()
        return news

    def close(self) -> None:
        for slot in list(self.slots):
            slot.chain = None  # the end of the lease voids every ticket
            self._retire(slot)

    def _answer(self, slot: _Slot) -> list[News]:
        try:
            answer = ray.get(slot.call, timeout=self.patience)
        except ray.exceptions.RayTaskError as error:
            return self._lose(slot, f"{type(error.cause).__name__}: {error.cause}")
        except ray.exceptions.RayError as error:
            return self._lose(slot, f"its process or machine was lost ({type(error).__name__})")
        if slot.stage == "starting":
            self._compare(answer)
            slot.stage, slot.call = "loading", slot.actor.load.remote(self.job, self.destination, slot.ticket)
            slot.deadline = time.monotonic() + REACH_SECONDS + self.patience
            return []
        slot.call = slot.actor.news.remote()
        if slot.stage == "loading":
            slot.stage, slot.deadline, self.failed_starts = "ready", float("inf"), 0
            if not answer:
                self._relay(slot)
            return []
        if answer and isinstance(answer[-1], Receipt):
            slot.deadline = time.monotonic() + LONGEST_BATCH + self.patience
        elif answer:
            if isinstance(answer[-1], Failure):
                self._retire(slot)  # the second try gets a fresh process
            slot.chain, slot.deadline = None, float("inf")
        return answer

    def _relay(self, slot: _Slot) -> None:
        def serve() -> None:
            answer = None
            with suppress(ray.exceptions.RayError):
                while not slot.retired:
                    # A future, since a thread that is inside `ray.get` when Ray shuts down ends the process.
                    answer = carry_out(objects, slot.actor.exchange.remote(answer).future().result())

        objects = self.lease.objects.holding(slot.ticket)
        self._warn(
            f"A worker cannot write to {objects.name}, so its draws are relayed through this process. "
            "With many chains, a bucket or a shared folder is faster."
        )
        threading.Thread(target=serve, name="raysampler-relay", daemon=True).start()

    def _lose(self, slot: _Slot, cause: str) -> list[News]:
        self._retire(slot)
        if slot.chain is not None:
            return [Failure(slot.chain, cause)]
        self.failed_starts += 1
        if self.failed_starts >= MAX_FAILED_STARTS + self.fleet.limit:
            raise SamplingError(f"Workers keep failing to start: {cause}. Install the same code on every node.")
        return []

    def _retire(self, slot: _Slot) -> None:
        self.slots.remove(slot)
        slot.retired = True
        ray.kill(slot.actor)
        if slot.chain is not None:
            self.lease.revoke(slot.ticket)

    def _compare(self, found: dict[str, str]) -> None:
        changed = differences(self.expected, found)
        if found["raysampler"] != self.expected["raysampler"]:
            raise SamplingError(f"A worker has {changed}. Install the same version on every node.")
        if changed:
            self._warn(
                f"A worker has {changed}. Its draws are valid, but may differ in their last bits from a rerun's."
            )

    def _watch_nodes(self) -> None:
        waited, execution = time.monotonic() - self.last_node_seen, self.fleet.execution
        asked = execution.threads, self.fleet.memory
        if any(slot.stage != "starting" for slot in self.slots):
            self.last_node_seen = time.monotonic()
        elif waited > min(10, execution.patience):
            if fits(*asked, node_resources()):
                self.last_node_seen = time.monotonic()
                if not fits(*asked, [ray.available_resources()]):
                    self._warn(f"Waiting for a worker to start, or for other work to free {needs(*asked)}.")
            elif waited > execution.patience:
                raise SamplingError(f"No node with {needs(*asked)} came in {waited:.0f} s. Add one.")
            else:
                self._warn(f"Waiting for a node with {needs(*asked)}.")

    def _warn(self, text: str) -> None:
        if text not in self.warned:
            self.warned.add(text)
            self.notice(text)
