"""Hands chains to whoever is free, publishes the count, and decides when to stop. Chains never wait for a decision."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace

from raysampler.diagnostics.verdict import Verdict
from raysampler.engine import stopping
from raysampler.engine.checks import Examiner
from raysampler.engine.display import Display
from raysampler.engine.interrupts import Interrupts
from raysampler.engine.messages import Orders
from raysampler.engine.pool import InProcess, Pool
from raysampler.engine.progress import Progress
from raysampler.engine.publisher import Publisher
from raysampler.engine.roster import Roster
from raysampler.errors import InputError, SamplingError
from raysampler.store.inspection import ChainRecord
from raysampler.store.keys import JOURNAL

GRACE_SECONDS = 12.0
SHARED_CHECK_SECONDS = 3.0
"""A check that lasts this long will probably pass. Where it has the same cores as the chains, it then takes them."""
MAX_NOTICES = 50


class Coordinator:
    def __init__(
        self, examiner: Examiner, publisher: Publisher, display: Display, records: Sequence[ChainRecord]
    ) -> None:
        self.examiner, self.publisher, self.display = examiner, publisher, display
        self.sampling, catalogue = examiner.job.sampling, publisher.catalogue
        earlier = Progress.read(publisher.objects, catalogue)
        self.roster = Roster(examiner.job, records, earlier.chains, self.notice)
        self.progress = Progress(
            chains=[chain.shown for chain in self.roster.chains],
            notices=earlier.notices,
            run_id=catalogue.run_id,
            revision=catalogue.revision,
        )
        self.interrupts = Interrupts()
        self.orders = Orders()
        self.count = catalogue.draws
        """The check that is being decided. Readers are shown no more, since the run may stop there."""
        self.verdict: Verdict | None = None

    def run(self, pool: Pool) -> Verdict:
        """Sample to the end. However that goes, the store is left whole and resumable."""
        self.pool = pool
        try:
            with self.interrupts.caught(), self.display.running():
                self._enter("sampling")
                return self._finish(stopping.stopping_count(self.sampling, self.count, self._passes))
        except KeyboardInterrupt:
            self._enter("interrupted")
            raise
        except (SamplingError, InputError) as error:
            self.progress.notices.append(str(error))
            with suppress(SamplingError, OSError):  # the first error is the one to report
                self._enter("failed")
            raise
        finally:
            pool.close()
            self.publisher.close()

    def notice(self, text: str) -> None:
        self.display.notice(text)
        self.progress.notices = [*self.progress.notices, text][-MAX_NOTICES:]

    def _passes(self, count: int) -> bool:
        self._await(count, self.roster.saved)
        screened = self.roster.screens.get(count)  # unknown if a chain passed this check before a restart
        if screened is not None and not self.examiner.promising(screened, count):
            return False
        self._show_all(count)
        with self._checking():
            verdict = self.examiner.judge(self.publisher.catalogue, stop_early=True)
            if verdict.converged and (screened is not None or self.examiner.screens_well(self.publisher.catalogue)):
                self.verdict = verdict
        if not self.verdict:
            self.progress.phase = "sampling"
        return self.verdict is not None

    def _finish(self, count: int) -> Verdict:
        if not self.verdict:
            self._show_all(count)
        self._halt()
        self.pool.close()
        with self.interrupts.at_once():
            verdict = self.verdict or self.examiner.judge(self.publisher.catalogue, stop_early=False)
            verdict = replace(verdict, cautions=self.examiner.cautions(self.publisher.catalogue))
        objects = self.publisher.objects
        if beyond := [key for key, _ in objects.sizes(JOURNAL) if self.publisher.catalogue.owns(key)]:
            objects.remove(beyond)
        self.progress.verdict = verdict.to_json()
        self._enter("finished")
        return verdict

    def _show_all(self, count: int) -> None:
        self._order(stored=count)
        self._await(count, self.roster.stored)
        self._enter("checking")

    def _await(self, count: int, reached: Callable[[], int]) -> None:
        self.count, visible = count, self.publisher.catalogue.draws
        while reached() < count:
            obstacle = self.roster.obstacle(count)
            if self.interrupts.requested or obstacle:
                self._save(announce=not obstacle)
                raise SamplingError(obstacle) if obstacle else KeyboardInterrupt
            catching_up = self.sampling.until and self.roster.saved() < visible
            limit = count if catching_up else self.sampling.draws
            self._order(sweeps=self.sampling.sweeps_for(limit), stored=max(self.orders.stored, visible))
            self._attend()

    def _attend(self) -> None:
        """Give out turns, and take in whatever news comes within a moment."""
        waiting = self.roster.waiting(self.orders)
        self.pool.resize(self.roster.unfinished() if self.orders.sweeps else len(waiting) + self.roster.running())
        turns = waiting[: self.pool.idle()]
        self._order(queue=len(waiting) > len(turns))
        for number in turns:
            self.pool.submit(self.roster.turn(number))
        for news in self.pool.collect(0.2):
            self.roster.take(news)
        self._publish()

    def _order(self, **changes: int) -> None:
        if (orders := replace(self.orders, **changes)) != self.orders:  # type: ignore[arg-type]
            self.orders = orders
            self.pool.order(orders)

    def _halt(self, deadline: float | None = None) -> None:
        """Stop sampling, and give the writes under way and those ordered a little time to end."""
        deadline = deadline or time.monotonic() + GRACE_SECONDS
        self._order(sweeps=0)
        while (self.roster.running() or self.roster.waiting(self.orders)) and time.monotonic() < deadline:
            self._attend()

    def _save(self, announce: bool) -> None:
        """Stop, with as many draws in view as all chains share."""
        if announce:
            self.display.notice("Saving the batches under way. Interrupt again to leave without them.")
        deadline = time.monotonic() + GRACE_SECONDS
        self._order(sweeps=0, stored=min(self.roster.saved(), self.count))
        while self.roster.running() and time.monotonic() < deadline:
            self._attend()
        self._order(stored=min(self.roster.saved(), self.count))
        self._halt(deadline)

    @contextmanager
    def _checking(self) -> Iterator[None]:
        """The check takes this thread, where Ctrl-C can end it, and another attends to the chains meanwhile."""
        began, done = time.monotonic(), threading.Event()

        def attend() -> None:
            while not done.is_set():
                if self.examiner.shares_cores and time.monotonic() - began > SHARED_CHECK_SECONDS:
                    self._order(sweeps=self.sampling.sweeps_for(self.count))
                self._attend()

        try:
            with ThreadPoolExecutor(1) as thread:
                attending = thread.submit(bool if isinstance(self.pool, InProcess) else attend)
                try:
                    with self.interrupts.at_once():
                        yield
                finally:
                    done.set()
        except KeyboardInterrupt:
            self._save(announce=True)
            raise
        attending.result()

    def _enter(self, phase: str) -> None:
        self.progress = self.progress.model_copy(update={"phase": phase})
        self._publish(now=True)

    def _publish(self, now: bool = False) -> None:
        if self.roster.screens:
            self.progress.estimates = self.roster.screens[max(self.roster.screens)]
        self.progress.steps = self.roster.steps()
        self.publisher.publish(min(self.roster.stored(), self.count), self.progress, now)
        self.display.update(self.progress)
