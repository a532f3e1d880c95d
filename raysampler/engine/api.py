"""Starts and resumes runs."""

import json
import shlex
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any, Literal

import xarray as xr

from raysampler.contract.model import Model
from raysampler.diagnostics.verdict import Verdict
from raysampler.engine import capacity, likeness
from raysampler.engine.chain import Job
from raysampler.engine.display import Display, verdict_text
from raysampler.engine.environment import environment
from raysampler.engine.machines import Machines, machines
from raysampler.engine.origin import GivenModel, input_tables, load_model, model_attributes, reworded
from raysampler.engine.progress import Progress
from raysampler.engine.sampling import Execution, Sampling, Until
from raysampler.errors import InputError, SamplingError
from raysampler.settings import parse
from raysampler.store import creation, mending
from raysampler.store.catalogue import Catalogue, read_catalogue, salvage
from raysampler.store.errors import DisplacedError
from raysampler.store.inspection import Inspection
from raysampler.store.keys import PROGRESS, ROOT, table_key
from raysampler.store.layout import new_objects
from raysampler.store.locks import Lease, exclusive
from raysampler.store.objects import Location, Place, locate
from raysampler.store.publishing import publish
from raysampler.store.reading import open_run

_FIXED_KEYS = ("warmup", "thin", "seed", "keep", "precision", "log_likelihood", "superchains", "until")


def sample(
    model: Model,
    store: Location,
    *,
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    thin: int = 1,
    seed: int = 0,
    until: Mapping[str, float] | None = None,
    keep: Sequence[str] | None = None,
    precision: Literal["float32", "float64"] | None = None,
    log_likelihood: bool = False,
    superchains: int | None = None,
    threads: int = 1,
    address: str | None = None,
    ray: bool = True,
    patience: float = 600,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = True,
) -> xr.DataTree:
    """Sample `model` into a new store (a path or URL), and return the run, backed by Dask.

    `warmup` counts sweeps and `draws` the kept draws of each chain. With `until={"rhat": 1.01, "ess": 400}` the run
    stops at convergence, and `draws` is its ceiling. `keep` and `precision` choose what is stored. Chains of one of
    the `superchains` share a start. Each chain gets `threads` threads: on a private Ray, on the cluster at `address`,
    or with `ray=False` in this process. A chain that is silent for `patience` seconds is restarted. Ctrl-C saves the
    run, and then propagates. If the store holds this same run, `resume` continues it; `overwrite` replaces any run.
    """
    keys: dict[str, Any] = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin, "seed": seed}
    keys |= {"until": until, "keep": keep, "precision": precision, "log_likelihood": log_likelihood}
    sampling = parse(Sampling, keys | {"superchains": superchains}, "sampling")
    execution = _execution(threads, address, ray, patience)
    if overwrite and resume:
        raise InputError("--overwrite replaces a run, and --continue goes on with it. Drop one of them.")
    _check_protocol(model)
    job, objects = Job(model, sampling, execution.threads), locate(store)
    found = creation.existing_run(objects)
    if found and resume:
        _continue(objects, model, execution, progress, asked=sampling)
    elif found and not overwrite:
        raise _occupied(job, objects, found)
    else:
        _start(job, objects, execution, progress, found)
    return open_run(store)


def resume(
    store: Location,
    *,
    draws: int | None = None,
    chains: int | None = None,
    model: GivenModel = None,
    threads: int = 1,
    address: str | None = None,
    ray: bool = True,
    patience: float = 600,
    progress: bool = True,
) -> xr.DataTree:
    """Continue a stopped run from its store alone, or take it to exactly `draws` draws a chain, or to more `chains`.

    A store holds no code, so a run of your own class needs that `model` again.
    """
    _continue(locate(store), model, _execution(threads, address, ray, patience), progress, draws=draws, chains=chains)
    return open_run(store)


def _start(job: Job, objects: Place, execution: Execution, progress: bool, replaced: Catalogue | None) -> None:
    """All that can be seen to fail is tried before an earlier run is touched."""
    capacity.check_disk(job, objects)
    attrs = _attributes(job.model, job.sampling)
    datasets: Mapping[str, xr.Dataset] = getattr(job.model, "datasets", dict)()
    content = {table_key(name): table.to_parquet() for name, table in input_tables(job.model).items()}
    content |= new_objects(job.layout, job.sampling.chains, datasets, attrs)
    with machines(job, execution) as workers:
        if replaced:
            workers.rehearse(objects.name)
        with _saving(objects, attrs), exclusive(objects) as lease:
            found = creation.existing_run(objects)
            if found and (not replaced or found.run_id != replaced.run_id):
                raise _occupied(job, objects, found)
            catalogue = creation.create(lease.objects, content, Progress(run_id=attrs["run_id"]).encode(), found)
            _run(workers, lease, catalogue, None, progress)


def _continue(
    objects: Place,
    model: GivenModel,
    execution: Execution,
    progress: bool,
    draws: int | None = None,
    chains: int | None = None,
    asked: Sampling | None = None,
) -> None:
    with _saving(objects, salvage(objects)[0].attrs), exclusive(objects) as lease:
        creation.finish_creation(lease.objects)
        inspection = Inspection(objects, quick=True)
        inspection.require_whole()
        catalogue = inspection.catalogue
        stored = Sampling.model_validate(catalogue.sampling)
        sampling = _revised(objects.name, catalogue, stored, draws, chains, asked)
        job = None if model is None else Job(load_model(objects.url, model), sampling, execution.threads, catalogue)
        saved = [record.checkpoint.snapshot for record in inspection.chains if record.checkpoint]
        doubt = likeness.check_same(job, objects, catalogue, saved) if job else None
        earlier = Progress.read(objects, catalogue)
        same = sampling == stored or (draws == catalogue.draws and sampling.chains == stored.chains)
        if earlier.phase == "finished" and same:
            _conclude(Display(sampling, progress), Verdict.from_json(earlier.verdict), objects.name, catalogue)
            return
        if not job:
            job = Job(load_model(objects.url), sampling, execution.threads, catalogue)
            if json.loads(catalogue.attrs["environment"])["raysampler"] != environment()["raysampler"]:
                doubt = likeness.check_reading(job, objects)
        capacity.check_disk(job, objects, catalogue.draws * catalogue.chains // sampling.chains)
        with machines(job, execution) as workers:
            catalogue = mending.seal(lease.objects, inspection)
            if sampling != stored:
                # The old verdict goes first, so that a kill in between leaves no file that contradicts the root.
                lease.objects.put(PROGRESS, earlier.model_copy(update={"phase": "sampling", "verdict": None}).encode())
                changes = {"sampling": sampling.to_json(), "revision": catalogue.revision + 1}
                catalogue = publish(lease.objects, catalogue, catalogue.chains, catalogue.draws, **changes)
            _run(workers, lease, catalogue, inspection, progress, doubt)


def _run(
    workers: Machines,
    lease: Lease,
    catalogue: Catalogue,
    inspection: Inspection | None,
    progress: bool,
    doubt: str | None = None,
) -> None:
    display = Display(workers.job.sampling, progress)
    verdict = workers.run(lease, catalogue, inspection.chains if inspection else [], display, doubt)
    _conclude(display, verdict, lease.objects.name, catalogue)


def _revised(
    store: str, catalogue: Catalogue, stored: Sampling, draws: int | None, chains: int | None, asked: Sampling | None
) -> Sampling:
    """The settings to go on with. A run file that is `asked` for again may raise the draws and chains."""
    if asked:
        if key := _other_sampling(asked, catalogue):
            raise InputError(
                f"The run in {store} has {key} = {getattr(stored, key)}, not {getattr(asked, key)}. "
                "Give the same settings to continue it, "
                "extend it with `raysampler resume --draws`, or choose another store."
            )
        return stored.override({"draws": max(asked.draws, stored.draws), "chains": max(asked.chains, stored.chains)})
    if draws is not None and draws < catalogue.draws:
        raise InputError(f"{store} already has {catalogue.draws} draws a chain. Give --draws more than that.")
    if chains is not None and chains < stored.chains:
        raise InputError(f"{store} already has {stored.chains} chains. Give --chains more than that.")
    sampling = stored.override({"draws": draws, "chains": chains})
    return sampling if draws is None else sampling.model_copy(update={"until": None})


def _other_sampling(asked: Sampling, catalogue: Catalogue) -> str | None:
    stored = Sampling.model_validate(catalogue.sampling)
    if not stored.until and catalogue.revision and asked.until == Until.model_validate_json(catalogue.attrs["targets"]):
        asked = asked.model_copy(update={"until": None})  # `resume --draws` has set it aside
    return next((key for key in _FIXED_KEYS if getattr(asked, key) != getattr(stored, key)), None)


def _occupied(job: Job, objects: Place, found: Catalogue) -> InputError:
    """`resume` is advised only where it would give what was asked for."""
    others = "choose another store, or replace it with --overwrite (overwrite=True in Python)."
    try:
        key = _other_sampling(job.sampling, found)
        reason = likeness.difference(job, objects, read_catalogue(objects)) or (key and f"its sampling.{key} differs")
    except InputError as error:
        return InputError(f"{objects.name} already holds a run, so nothing was written. {error}")
    if not reason and likeness.array_checksums(job.model) != json.loads(found.attrs.get("arrays", "{}")):
        reason = "its arrays differ" if "arrays" in found.attrs else None
    if reason:
        return InputError(f"{objects.name} already holds a run, and this is another: {reason}. Keep it and {others}")
    advice = reworded(f"`raysampler resume {shlex.quote(objects.name)}`", found.attrs)
    return InputError(f"{objects.name} already holds a run. Continue it with {advice}, {others}")


def _execution(threads: int, address: str | None, ray: bool, patience: float) -> Execution:
    if address and not ray:
        raise InputError("--address names a Ray cluster, and --no-ray asks for none. Drop one of them.")
    return parse(Execution, {"threads": threads, "address": address, "ray": ray, "patience": patience}, "options")


def _check_protocol(model: Model) -> None:
    lacking = [name for name in ("variables", "coords", "start", "sweep", "record") if not hasattr(model, name)]
    if lacking:
        raise InputError(f"{type(model).__name__} is not a model: it needs the methods {', '.join(lacking)}.")


def _attributes(model: Model, sampling: Sampling) -> dict[str, str]:
    """Flat text, so that netCDF can hold them too."""
    return {
        **model_attributes(model),
        "run_id": uuid.uuid4().hex,
        "arrays": json.dumps(likeness.array_checksums(model)),
        "created_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "sampling": sampling.to_json(),
        "targets": (sampling.until or Until()).model_dump_json(),
        "environment": json.dumps(environment()),
        "libraries": json.dumps({name: version(name) for name in ("ray", "zarr", "xarray", "dask", "pandas")}),
    }


@contextmanager
def _saving(objects: Place, attrs: Mapping[str, Any]) -> Iterator[None]:
    """Say of any stop that the work is not lost."""
    command = reworded(f"`raysampler resume {shlex.quote(objects.name)}`", attrs)
    advice = f"The draws so far are in {objects.name}; {command} continues the run."
    try:
        yield
    except (InputError, DisplacedError):
        raise
    except SamplingError as error:
        raise SamplingError(f"{error} {advice}") from None
    except OSError as error:
        raise SamplingError(
            f"Cannot write to {objects.name}: {error.strerror or error}. Any draws so far are safe: "
            f"mend the cause, then give the same command with --continue, or {command}."
        ) from error
    except KeyboardInterrupt:
        raise KeyboardInterrupt(advice if objects.get(ROOT) else "No run was started.") from None


def _conclude(display: Display, verdict: Verdict, store: str, catalogue: Catalogue) -> None:
    """A run that is unconverged, or has warnings, says so even when progress is not shown."""
    if not verdict.converged or verdict.cautions:
        display.console.quiet = False
    display.notice(verdict_text(verdict, store, catalogue.attrs))
