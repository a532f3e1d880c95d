"""Checks every object of a store, and repairs what is not as the run wrote it."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field

from raysampler.engine import likeness
from raysampler.engine.chain import Job
from raysampler.engine.origin import GivenModel, load_model
from raysampler.engine.progress import ChainProgress, Progress
from raysampler.engine.redrawing import Redrawing
from raysampler.engine.sampling import Sampling
from raysampler.errors import InputError, SamplingError
from raysampler.store import mending
from raysampler.store.catalogue import describe, manifest_lags, salvage
from raysampler.store.inspection import Inspection
from raysampler.store.keys import MANIFEST, MILESTONES, PROGRESS, ROOT, checkpoint_key
from raysampler.store.locks import exclusive
from raysampler.store.objects import Location, Place, locate

_NAMED = 10


@dataclass(frozen=True)
class Verification:
    """A store that is whole. Without `checksums`, as from a release before 0.3.0, less could be checked."""

    store: str
    chains: int
    draws: int
    objects: int
    size: int
    checksums: bool
    repaired: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        lines = [f"Repaired {len(self.repaired):,}:", *_listed(self.repaired)] if self.repaired else []
        lines.append(
            f"{self.store} is whole: {self.chains} chains of {self.draws:,} draws, "
            f"in {self.objects:,} objects of {self.size / 1e6:,.1f} MB."
        )
        if not self.checksums:
            lines.append(
                "It has no ledgers, so its draws were checked against its checkpoints' moments, and its data only "
                "for being readable. It gains them when it is extended."
            )
        return "\n".join(lines)


def verify(
    store: Location, *, repair: bool = False, model: GivenModel = None, threads: int = 1, progress: bool = False
) -> Verification:
    """Check every object of a store against what the run wrote, and raise an InputError if any differs.

    With `repair`, put those right, drawing damaged draws again bit for bit. That needs `model` for your own class.
    """
    objects = locate(store)
    salvage(objects)  # no lock is left in a place that has no run
    found: dict[str, str] = {}
    try:
        with exclusive(objects) if repair else nullcontext() as lease:
            inspection = _inspect(objects)
            if lease and (found := inspection.faults):
                _repair(lease.objects, inspection, model, threads, print if progress else _ignore)
                inspection = _inspect(objects)
    except InputError:
        raise
    except OSError as error:
        raise SamplingError(f"Cannot use {objects.name}: {error.strerror or error}. Mend that first.") from None
    if inspection.faults:
        cure = f"`raysampler verify {objects.name} --repair` mends what it can."
        cure = "The store has no sound copy of these, so put them back from a backup." if repair else cure
        raise InputError("\n".join([f"{objects.name} is damaged:", *_listed(inspection.faults), cure]))
    catalogue, sizes = inspection.catalogue, inspection.sizes
    counts = catalogue.chains, catalogue.draws, len(sizes), sum(sizes.values())
    return Verification(objects.name, *counts, bool(catalogue.contents), found)


def _inspect(objects: Place) -> Inspection:
    inspection = Inspection(objects)
    phase = Progress.read(objects, inspection.catalogue).phase
    # Of a run that has just finished, the progress can be newer than the catalogue.
    if phase == "unknown" and (
        {ROOT, MANIFEST} & inspection.faults.keys() or Progress.read(objects).phase == "unknown"
    ):
        inspection.faults[PROGRESS] = describe(objects.get(PROGRESS))
    if phase == "finished" and manifest_lags(objects, inspection.catalogue):
        inspection.faults[MANIFEST] = "is older than the run"
    return inspection


def _repair(
    objects: Place, inspection: Inspection, model: GivenModel, threads: int, say: Callable[[str], None]
) -> None:
    catalogue = inspection.catalogue
    mending.mend(objects, inspection)
    mending.drop_bad_milestones(objects, inspection)
    if PROGRESS in inspection.faults:
        saved = [record.checkpoint.snapshot if record.checkpoint else None for record in inspection.chains]
        chains = [ChainProgress(sweeps=s.sweeps, cpu_seconds=s.cpu_seconds) if s else ChainProgress() for s in saved]
        objects.put(PROGRESS, Progress(phase="interrupted", chains=chains, run_id=catalogue.run_id).encode())
    damaged = {n: record for n, record in enumerate(inspection.chains) if record.spoilt or record.lost is not None}
    if not damaged:
        return
    job = Job(load_model(objects.url, model), Sampling.model_validate(catalogue.sampling), threads, catalogue)
    if model is not None:
        sound = [record.checkpoint.snapshot for record in inspection.chains if record.checkpoint]
        likeness.check_same(job, objects, catalogue, sound)
    # Read first: where two have changed places, mending one would destroy the other's.
    misplaced = objects.get_all([checkpoint_key(n) for n, record in damaged.items() if record.lost is not None])
    for number, record in damaged.items():
        say(f"Drawing the damaged part of chain {number} again.")
        starts = [*misplaced, *objects.get_all(inspection.kept(f"{MILESTONES}/{number}"))]
        Redrawing(job, objects, catalogue, number, record).run(starts)


def _listed(faults: dict[str, str]) -> list[str]:
    lines = [f"  {key} {fault}" for key, fault in list(faults.items())[:_NAMED]]
    return lines + [f"  and {len(faults) - _NAMED:,} more"] * (len(faults) > _NAMED)


def _ignore(text: str) -> None:
    pass
