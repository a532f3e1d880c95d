"""The exact check of a run's stored draws, on the cluster where there is one."""

from collections.abc import Callable, Mapping

import dask
import numpy as np
import xarray as xr

from raysampler.diagnostics.verdict import Verdict, judge
from raysampler.engine import origin, stopping
from raysampler.engine.chain import BATCH_BYTES, Job
from raysampler.engine.progress import Estimate
from raysampler.engine.reductions import Scheduler
from raysampler.engine.sampling import Until
from raysampler.store.catalogue import Catalogue
from raysampler.store.objects import Objects
from raysampler.store.reading import view


class Examiner:
    """With `shares_cores`, the chains run on this machine alone, and so does the check."""

    def __init__(self, job: Job, objects: Objects, targets: Until, shares_cores: bool) -> None:
        self.job, self.objects, self.targets, self.shares_cores = job, objects, targets, shares_cores
        self.notice: Callable[[str], None] = print
        self._told: set[str] = set()

    def promising(self, found: Mapping[str, Estimate], count: int) -> bool:
        return stopping.promising(found, self.job.sampling, self.targets, count)

    def judge(self, catalogue: Catalogue, stop_early: bool) -> Verdict:
        run, limits = view(self.objects, catalogue), (self.targets.rhat, self.targets.ess)
        where = self._scheduler(run, beside_chains=stop_early)
        posterior, groups = run["posterior"].to_dataset(), self.job.sampling.superchains
        return judge(posterior, *limits, stop_early=stop_early, scheduler=where, superchains=groups)

    def screens_well(self, catalogue: Catalogue) -> bool:
        """The screen from the stored draws, for a check whose digests were lost. It gives what they would have."""
        job, digests = self.job, []
        posterior = view(self.objects, catalogue)["posterior"].to_dataset()
        step = max(4 * BATCH_BYTES // max(job.layout.draw_bytes(), 1), 1)
        for chain in range(catalogue.chains):
            watch = stopping.Watch(job)
            for first in range(0, catalogue.draws, step):
                parts = {job.paths[name]: posterior[name][chain, first : first + step] for name in job.watched}
                watch.add({path: np.asarray(part.compute(scheduler="threads")) for path, part in parts.items()})
            digests.append(watch.moments.digest())
        return self.promising(stopping.estimates(job, digests, catalogue.draws), catalogue.draws)

    def cautions(self, catalogue: Catalogue) -> tuple[str, ...]:
        if not hasattr(self.job.model, "cautions"):
            return ()
        run = view(self.objects, catalogue)
        if self.shares_cores:
            return tuple(origin.cautions(run, self.job.model))
        with dask.config.set(scheduler=self._scheduler(run, beside_chains=False)):
            return tuple(origin.cautions(run, self.job.model))

    def _scheduler(self, run: xr.DataTree, beside_chains: bool) -> Scheduler:
        return Scheduler(run, self._tell_once, beside_chains=beside_chains, ray=not self.shares_cores)

    def _tell_once(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            self.notice(text)
