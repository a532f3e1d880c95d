"""Hands chains to whoever is free, commits what comes back, retries what fails, and decides when to stop."""

import time
from dataclasses import dataclass, field
from zipfile import BadZipFile

from raysampler.diagnostics.moments import Moments
from raysampler.diagnostics.verdict import Verdict, judge
from raysampler.engine import stopping
from raysampler.engine.chain import Batch, Failure, Job, Request
from raysampler.engine.checkpoint import Checkpoint
from raysampler.engine.display import Display
from raysampler.engine.interrupts import Interrupts
from raysampler.engine.journal import Journal
from raysampler.engine.pool import Pool
from raysampler.engine.progress import ChainProgress, Progress
from raysampler.engine.sampling import Until
from raysampler.errors import InputError, SamplingError
from raysampler.store.layout import checkpoint_key
from raysampler.store.reading import open_run
from raysampler.store.writer import Writer

SHORTEST_BATCH, LONGEST_BATCH = 0.25, 5.0
"""Seconds. Batches start short, for early news, and the longest is the most work that a crash can lose."""
GRACE_SECONDS = 12.0
MAX_FAILURES = 6
MAX_NOTICES = 50


@dataclass
class _Chain:
    checkpoint: bytes | None = None
    moments: Moments | None = None
    running: bool = False
    seconds: float = SHORTEST_BATCH
    failures: list[Failure] = field(default_factory=list)


class Coordinator:
    def __init__(self, job: Job, writer: Writer, display: Display, targets: Until) -> None:
        self.job, self.sampling, self.display, self.targets = job, job.sampling, display, targets
        self.objects = writer.objects
        self.journal = Journal(writer, job.layout)
        self.interrupts = Interrupts()
        self.chains = [_Chain() for _ in range(self.sampling.chains)]
        earlier = Progress.read(self.objects)
        self.progress = Progress(
            chains=earlier.chains or [ChainProgress() for _ in self.chains], notices=earlier.notices
        )
        self._estimated = 0.0
        for number in range(self.sampling.chains):
            self._restore(number)

    def run(self, pool: Pool) -> Verdict:
        """Sample to the end. However that goes, the store is left whole and resumable."""
        self.pool = pool
        try:
            with self.interrupts.caught(), self.display.running():
                verdict = self._sample()
                self.progress.verdict = verdict.to_json()
                self._enter("finished")
            return verdict
        except KeyboardInterrupt:
            self._enter("interrupted")
            raise
        except SamplingError as error:
            self.progress.notices.append(str(error))
            self._enter("failed")
            raise
        finally:
            pool.close()
            self.journal.close()

    def notice(self, text: str) -> None:
        self.display.notice(text)
        self.progress.notices = [*self.progress.notices, text][-MAX_NOTICES:]

    def _sample(self) -> Verdict:
        """Checks fall at fixed draw counts, and no chain passes one undecided, so the stop is reproducible."""
        target = stopping.next_check(self.sampling, self._shared_draws())
        while True:
            self._advance_to(target)
            self._estimate()
            if target == self.sampling.draws:
                self.pool.resize(0)
                return self._judge(stop_early=False)
            if stopping.promising(self.progress.estimates, self.targets):
                verdict = self._judge(stop_early=True)
                if verdict.converged:
                    return verdict
                self.progress.phase = "sampling"
            target = stopping.next_check(self.sampling, target + 1)

    def _advance_to(self, target: int) -> None:
        while self._shared_draws() < target:
            if self.interrupts.requested:
                self._drain()
                raise KeyboardInterrupt
            self.pool.resize(sum(self._draws(n) < self.sampling.draws for n in range(len(self.chains))))
            self._hand_out(target)
            self._show()
            for outcome in self.pool.collect(0.2):
                self._take(outcome)

    def _hand_out(self, target: int) -> None:
        """The chains furthest behind go first, which is how more chains than actors take turns."""
        waiting = [n for n, chain in enumerate(self.chains) if not chain.running and self._draws(n) < target]
        for number in sorted(waiting, key=lambda n: self.progress.chains[n].sweeps)[: self.pool.idle()]:
            chain = self.chains[number]
            chain.running = True
            self.pool.submit(Request(number, chain.checkpoint, target, chain.seconds))

    def _take(self, outcome: Batch | Failure) -> None:
        chain, shown = self.chains[outcome.chain], self.progress.chains[outcome.chain]
        chain.running = False
        if isinstance(outcome, Batch):
            self.journal.commit(outcome)
            chain.checkpoint, chain.moments = outcome.checkpoint, outcome.moments
            chain.seconds = min(2 * chain.seconds, LONGEST_BATCH)
            chain.failures = [each for each in chain.failures if (each.sweep or 0) > outcome.sweeps]
            shown.sweeps, shown.cpu_seconds = outcome.sweeps, outcome.cpu_seconds
        elif not self.interrupts.requested:
            self._retry(outcome)

    def _retry(self, failure: Failure) -> None:
        chain, shown = self.chains[failure.chain], self.progress.chains[failure.chain]
        place = f"after sweep {shown.sweeps}" if failure.sweep is None else f"at sweep {failure.sweep}"
        repeated = failure.sweep is not None and failure in chain.failures
        chain.failures.append(failure)
        if repeated or len(chain.failures) >= MAX_FAILURES:
            raise SamplingError(f"Chain {failure.chain} failed {len(chain.failures)} times {place}: {failure.cause}.")
        chain.seconds = SHORTEST_BATCH
        shown.restarts += 1
        self.notice(f"Chain {failure.chain} failed {place}: {failure.cause}. It restarts from its checkpoint.")

    def _drain(self) -> None:
        self.display.notice("Saving the batches under way. Interrupt again to leave without them.")
        deadline = time.monotonic() + GRACE_SECONDS
        while any(chain.running for chain in self.chains) and time.monotonic() < deadline:
            for outcome in self.pool.collect(0.2):
                self._take(outcome)

    def _judge(self, stop_early: bool) -> Verdict:
        self._enter("checking")
        with self.interrupts.at_once():
            posterior = open_run(self.objects.name)["posterior"].to_dataset()
            return judge(posterior, self.targets.rhat, self.targets.ess, stop_early=stop_early)

    def _show(self) -> None:
        if time.monotonic() - self._estimated > 2:
            self._estimate()
        self.display.update(self.progress)
        self.journal.publish(self._shared_draws(), self.progress)

    def _estimate(self) -> None:
        self.progress.estimates = stopping.estimates(self.job.watched, [chain.moments for chain in self.chains])
        self._estimated = time.monotonic()

    def _enter(self, phase: str) -> None:
        self.progress = self.progress.model_copy(update={"phase": phase})
        self.journal.publish(self._shared_draws(), self.progress, now=True)
        self.display.update(self.progress)

    def _draws(self, number: int) -> int:
        return self.sampling.draws_after(self.progress.chains[number].sweeps)

    def _shared_draws(self) -> int:
        return min(self.sampling.draws, *map(self._draws, range(len(self.chains))))

    def _restore(self, number: int) -> None:
        chain, shown = self.chains[number], self.progress.chains[number]
        chain.checkpoint, shown.sweeps = self.objects.get(checkpoint_key(number)), 0
        if chain.checkpoint is not None:
            try:
                place = Checkpoint.decode(chain.checkpoint)
            except (BadZipFile, ValueError, KeyError, EOFError):
                raise InputError(
                    f"{self.objects.name}/{checkpoint_key(number)} is damaged. "
                    "Delete it and resume: that chain then runs again from its start, to the same draws."
                ) from None
            chain.moments, shown.sweeps, shown.cpu_seconds = place.moments, place.sweeps, place.cpu_seconds
