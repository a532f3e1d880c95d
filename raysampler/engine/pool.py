"""What the coordinator needs of whoever runs its chains, and the version of it that needs no Ray."""

from collections.abc import Callable
from typing import Protocol

from raysampler.engine.chain import Job
from raysampler.engine.messages import Destination, News, Orders, Turn
from raysampler.engine.worker import Worker
from raysampler.store.objects import Objects


class Pool(Protocol):
    def resize(self, chains: int) -> None:
        """Learn how many chains are unfinished."""

    def idle(self) -> int:
        """How many turns could start now."""

    def order(self, orders: Orders) -> None:
        """Tell every worker, now and to come."""

    def submit(self, turn: Turn) -> None:
        """Start a turn. It gives receipts, and ends in one release or one failure."""

    def collect(self, seconds: float) -> list[News]:
        """The news, after waiting about this long for some."""

    def close(self) -> None:
        """Abandon all turns."""


class InProcess(Pool):
    """Chains take turns in this process."""

    def __init__(self, job: Job, objects: Objects, destination: Destination, interrupted: Callable[[], bool]) -> None:
        self.worker = Worker(job, objects, destination, interrupted)

    def resize(self, chains: int) -> None:
        """One process serves any number."""

    def idle(self) -> int:
        return int(not self.worker.turn)

    def order(self, orders: Orders) -> None:
        self.worker.order(orders)

    def submit(self, turn: Turn) -> None:
        self.worker.turn = turn

    def collect(self, seconds: float) -> list[News]:
        if self.worker.turn:
            self.worker.step()
        return [self.worker.news.get() for _ in range(self.worker.news.qsize())]

    def close(self) -> None:
        self.worker.close()
