"""What the coordinator needs of whoever runs its chains, and the version of it that needs no Ray."""

from collections.abc import Callable
from typing import Protocol

from raysampler.engine.chain import Batch, Failure, Job, Request


class Pool(Protocol):
    def resize(self, chains: int) -> None:
        """Learn how many chains are unfinished."""

    def idle(self) -> int:
        """How many requests could start now."""

    def submit(self, request: Request) -> None:
        """Start a request. It will end in one batch or one failure."""

    def collect(self, seconds: float) -> list[Batch | Failure]:
        """The requests that have ended, after waiting about this long for one."""

    def close(self) -> None:
        """Abandon all requests."""


class InProcess(Pool):
    """Chains take turns in this process."""

    def __init__(self, job: Job, interrupted: Callable[[], bool]) -> None:
        self.job, self.interrupted = job, interrupted
        self.requests: list[Request] = []

    def resize(self, chains: int) -> None:
        """One process serves any number."""

    def idle(self) -> int:
        return int(not self.requests)

    def submit(self, request: Request) -> None:
        self.requests.append(request)

    def collect(self, seconds: float) -> list[Batch | Failure]:
        return [self.job.advance(self.requests.pop(), self.interrupted)] if self.requests else []

    def close(self) -> None:
        self.requests.clear()
