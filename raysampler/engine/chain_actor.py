"""A worker in a Ray actor. It samples on a thread of its own, so that orders and news never wait for a sweep."""

import threading
from contextlib import suppress
from queue import Empty, SimpleQueue

from ray import cloudpickle

from raysampler.engine.cluster import restore_home
from raysampler.engine.environment import environment
from raysampler.engine.messages import Destination, News, Orders, Turn
from raysampler.engine.relay import Answer, Relay, Request
from raysampler.engine.worker import Worker
from raysampler.errors import InputError, SamplingError
from raysampler.store.objects import Objects, locate

CONCURRENCY = 4
REACH_SECONDS = 20.0
"""A firewall may drop requests without a word."""
QUIET_SECONDS = 60.0


class ChainActor:
    """The constructor takes nothing, because Ray handles large constructor arguments badly."""

    def environment(self) -> dict[str, str]:
        restore_home()
        return environment()

    def load(self, job: bytes, destination: Destination, ticket: str) -> bool:
        """Get ready, and say whether this machine can write to the store by itself."""
        objects = _reach(destination.url, ticket)
        self.relay = Relay(destination.url)
        self.worker = Worker(cloudpickle.loads(job), objects or self.relay, destination)
        self.turns: SimpleQueue[Turn] = SimpleQueue()
        self.serial, self.ordering = -1, threading.Lock()
        threading.Thread(target=self._work, name="raysampler-chain", daemon=True).start()
        return objects is not None

    def order(self, serial: int, orders: Orders, turn: Turn | None = None) -> None:
        with self.ordering:
            if serial > self.serial:  # concurrent calls may run in any order
                self.serial = serial
                self.worker.order(orders)
        if turn:
            self.turns.put(turn)

    def news(self) -> list[News]:
        with suppress(Empty):
            first = self.worker.news.get(timeout=QUIET_SECONDS)
            return [first, *(self.worker.news.get() for _ in range(self.worker.news.qsize()))]
        return []

    def exchange(self, answer: Answer | None) -> Request:
        return self.relay.exchange(answer)

    def _work(self) -> None:
        while True:
            self.worker.turn = self.turns.get()
            while self.worker.turn:
                self.worker.step()


def _reach(url: str, ticket: str) -> Objects | None:
    """The store, if this machine finds the ticket in it and may write there. A namesake has no such ticket."""
    reached: SimpleQueue[Objects | None] = SimpleQueue()

    def attempt() -> None:
        objects = None
        try:
            with suppress(OSError, InputError, SamplingError):
                objects = locate(url, patience=2).holding(ticket).tried()
        finally:
            reached.put(objects)

    threading.Thread(target=attempt, daemon=True).start()
    with suppress(Empty):
        return reached.get(timeout=REACH_SECONDS)
    return None
