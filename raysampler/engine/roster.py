"""What the coordinator knows of each chain, from receipts alone, and which chain a free worker gets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from raysampler.contract.steps import Meter, StepTotals
from raysampler.engine import stopping
from raysampler.engine.chain import Job
from raysampler.engine.messages import Failure, News, Orders, Receipt, Turn
from raysampler.engine.progress import ChainProgress, Estimate
from raysampler.errors import InputError, SamplingError
from raysampler.store.inspection import ChainRecord

MAX_FAILURES = 6


@dataclass
class _Standing:
    shown: ChainProgress
    stored: int = 0
    steps: dict[str, StepTotals] = field(default_factory=dict)
    unclean: bool = False
    running: bool = False
    failures: list[Failure] = field(default_factory=list)
    given_up: str | None = None


class Roster:
    def __init__(
        self, job: Job, records: Sequence[ChainRecord], earlier: Sequence[ChainProgress], notice: Callable[[str], None]
    ) -> None:
        self.job, self.sampling, self.notice = job, job.sampling, notice
        self.chains = [_Standing(ChainProgress()) for _ in range(job.sampling.chains)]
        for chain, shown in zip(self.chains, earlier, strict=False):
            chain.shown.restarts = shown.restarts
        for chain, record in zip(self.chains, records, strict=False):
            chain.stored, chain.unclean = record.readable, True
            if record.checkpoint:
                saved = record.checkpoint.snapshot
                chain.shown.sweeps, chain.shown.cpu_seconds = saved.sweeps, saved.cpu_seconds
                chain.steps = {name: StepTotals(*each) for name, each in saved.notes.get("steps", {}).items()}
        self.screens: dict[int, dict[str, Estimate]] = {}
        """The estimates at each check of which every chain has sent its digest."""
        self._digests: dict[int, dict[int, np.ndarray]] = {}

    def saved(self) -> int:
        """The draws that every chain has made safe."""
        return self.sampling.draws_after(min(chain.shown.sweeps for chain in self.chains))

    def stored(self) -> int:
        """The draws that every chain has put into chunks."""
        return min(chain.stored for chain in self.chains)

    def running(self) -> int:
        return sum(chain.running for chain in self.chains)

    def unfinished(self) -> int:
        return sum(chain.stored < self.sampling.draws for chain in self.chains)

    def steps(self) -> dict[str, tuple[float, float, float]]:
        meter = Meter()
        for chain in self.chains:
            for name, totals in chain.steps.items():
                meter.add(name, *totals)
        return dict(meter.totals())

    def waiting(self, orders: Orders) -> list[int]:
        """The chains with work and no worker: first those whose draws are wanted, then those furthest behind."""
        found = []
        for number, chain in enumerate(self.chains):
            to_store = chain.stored < orders.stored <= self._draws(chain)
            if not chain.running and (to_store or (chain.shown.sweeps < orders.sweeps and not chain.given_up)):
                found.append((not to_store, chain.shown.sweeps, number))
        return [number for *_, number in sorted(found)]

    def turn(self, number: int) -> Turn:
        chain = self.chains[number]
        chain.running = True
        return Turn(number, self._draws(chain), chain.stored, chain.unclean, bool(chain.given_up))

    def take(self, news: News) -> None:
        chain = self.chains[news.chain]
        if isinstance(news, Receipt):
            self._note(chain, news)
            return
        chain.running, chain.unclean = False, isinstance(news, Failure)
        if isinstance(news, Failure):
            self._retry(chain, news)

    def obstacle(self, draws: int) -> str | None:
        """Why some chain will never have `draws`. A chain that fails beyond the stopping count has done no harm."""
        return next((chain.given_up for chain in self.chains if chain.given_up and self._draws(chain) < draws), None)

    def _draws(self, chain: _Standing) -> int:
        return self.sampling.draws_after(chain.shown.sweeps)

    def _note(self, chain: _Standing, receipt: Receipt) -> None:
        if receipt.sweeps > chain.shown.sweeps:
            chain.failures = [each for each in chain.failures if (each.sweep or 0) > receipt.sweeps]
        chain.shown.sweeps, chain.shown.cpu_seconds = receipt.sweeps, receipt.cpu_seconds
        chain.stored, chain.steps = receipt.stored, receipt.steps
        for count, digest in receipt.digests.items():
            digests = self._digests.setdefault(count, {})
            digests[receipt.chain] = digest
            if len(digests) == len(self.chains):
                self.screens[count] = stopping.estimates(self.job, [digests[n] for n in sorted(digests)], count)
                self._digests = {later: each for later, each in self._digests.items() if later > count}

    def _retry(self, chain: _Standing, failure: Failure) -> None:
        error = failure.error
        if error and (isinstance(error, InputError | SamplingError) or any(each.error for each in chain.failures)):
            raise error
        place = f"after sweep {chain.shown.sweeps}" if failure.sweep is None else f"at sweep {failure.sweep}"
        repeated = failure.sweep is not None and failure in chain.failures
        chain.failures.append(failure)
        if chain.given_up and len(chain.failures) >= 2 * MAX_FAILURES:
            raise SamplingError(chain.given_up)
        if repeated or len(chain.failures) >= MAX_FAILURES:
            chain.given_up = f"Chain {failure.chain} failed {len(chain.failures)} times {place}: {failure.cause}."
        else:
            chain.shown.restarts += 1
            self.notice(f"Chain {failure.chain} failed {place}: {failure.cause}. It restarts from its checkpoint.")
