"""Starts and resumes runs."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any, Literal

import xarray as xr

from raysampler.contract.model import Model
from raysampler.diagnostics.verdict import Verdict
from raysampler.engine import capacity
from raysampler.engine.chain import Job
from raysampler.engine.cluster import available_cores, connect
from raysampler.engine.coordinator import Coordinator
from raysampler.engine.display import Display, verdict_text
from raysampler.engine.environment import differences, environment
from raysampler.engine.origin import input_tables, load_model, model_attributes
from raysampler.engine.pool import InProcess, Pool
from raysampler.engine.progress import Progress
from raysampler.engine.sampling import Execution, Sampling, Until
from raysampler.errors import InputError, SamplingError
from raysampler.settings import parse
from raysampler.store import writer
from raysampler.store.layout import PROGRESS, ROOT
from raysampler.store.locks import exclusive
from raysampler.store.objects import Location, Objects, locate
from raysampler.store.reading import open_run, read_root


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
    threads: int = 1,
    address: str | None = None,
    ray: bool = True,
    patience: float = 600,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.DataTree:
    """Sample `model` into a new store (a path or URL), and return the run, backed by Dask.

    `warmup` counts sweeps and `draws` the kept draws of each chain. With `until={"rhat": 1.01, "ess": 400}` the run
    stops at convergence, and `draws` is its ceiling. `keep` and `precision` choose what is stored. Each chain gets
    `threads` threads: on a private Ray, on the cluster at `address`, or with `ray=False` in this process. A chain
    that is silent for `patience` seconds is restarted. Ctrl-C saves the run for `resume`, and then propagates.
    """
    keys: dict[str, Any] = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin, "seed": seed}
    keys |= {"until": until, "keep": keep, "precision": precision, "log_likelihood": log_likelihood}
    sampling = parse(Sampling, keys, "sampling")
    execution = _execution(threads, address, ray, patience)
    _check_protocol(model)
    job, objects = Job(model, sampling, execution.threads), locate(store)
    writer.check_free(objects, overwrite)
    capacity.check_disk(job, objects)
    with _machines(job, execution) as limit, _saving(objects), exclusive(objects):
        writer.check_free(objects, overwrite)
        tables = input_tables(model)
        datasets: Mapping[str, xr.Dataset] = getattr(model, "datasets", dict)()
        writer.create(objects, job.layout, sampling.chains, datasets, tables, _attributes(model, sampling))
        _coordinate(job, objects, execution, limit, progress)
    return open_run(store)


def resume(
    store: Location,
    *,
    draws: int | None = None,
    model: Model | None = None,
    threads: int = 1,
    address: str | None = None,
    ray: bool = True,
    patience: float = 600,
    progress: bool = True,
) -> xr.DataTree:
    """Continue a stopped run from its store alone, or with `draws` take it to exactly that many draws a chain.

    A store holds no code, so a run of your own class needs that `model` again.
    """
    execution = _execution(threads, address, ray, patience)
    objects = locate(store)
    read_root(objects)
    with _saving(objects), exclusive(objects):
        stored = writer.Writer(objects)
        attrs, earlier = stored.root["attributes"], Progress.read(objects)
        sampling = Sampling.model_validate_json(attrs["sampling"])
        if draws is not None and draws < stored.visible:
            raise InputError(f"{objects.name} already has {stored.visible} draws a chain. Give --draws more than that.")
        if earlier.phase == "finished" and draws in (None, stored.visible):
            _conclude(Display(sampling, progress), Verdict.from_json(earlier.verdict), objects)
            return open_run(store)
        if draws is not None:
            sampling = sampling.override({"draws": draws}).model_copy(update={"until": None})
        job = Job(model or load_model(store), sampling, execution.threads)
        if model is not None:
            _check_same(job, stored)
        capacity.check_disk(job, objects, stored.visible)
        with _machines(job, execution) as limit:
            # The old verdict goes first: a kill in between must not leave a longer run marked as finished.
            objects.put(PROGRESS, earlier.model_copy(update={"phase": "sampling", "verdict": None}).encode())
            stored.publish(stored.visible, sampling=sampling.model_dump_json())
            _coordinate(job, objects, execution, limit, progress)
    return open_run(store)


def _execution(threads: int, address: str | None, ray: bool, patience: float) -> Execution:
    if address and not ray:
        raise InputError("--address names a Ray cluster, and --no-ray asks for none. Drop one of them.")
    return parse(Execution, {"threads": threads, "address": address, "ray": ray, "patience": patience}, "options")


def _check_protocol(model: Model) -> None:
    lacking = [name for name in ("variables", "coords", "start", "sweep", "record") if not hasattr(model, name)]
    if lacking:
        raise InputError(f"{type(model).__name__} is not a model: it needs the methods {', '.join(lacking)}.")


def _check_same(job: Job, stored: writer.Writer) -> None:
    shapes = {path: tuple(node["shape"][2:]) for path, node in stored.growing.items() if len(node["shape"]) > 1}
    same = shapes == {f"{v.group}/{name}": job.layout.shape(name) for name, v in job.layout.variables.items()}
    attrs = _attributes(job.model, job.sampling)
    if not same or attrs["settings"] != stored.root["attributes"]["settings"]:
        raise InputError(
            f"This model is not the one in {stored.objects.name}. Resume with the model that began the run."
        )


def _attributes(model: Model, sampling: Sampling) -> dict[str, str]:
    """Flat text, so that netCDF can hold them too."""
    return {
        **model_attributes(model),
        "created_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "sampling": sampling.model_dump_json(),
        "targets": (sampling.until or Until()).model_dump_json(),
        "environment": json.dumps(environment()),
        "libraries": json.dumps({name: version(name) for name in ("ray", "zarr", "xarray", "dask", "pandas")}),
    }


@contextmanager
def _machines(job: Job, execution: Execution) -> Iterator[int]:
    """Have somewhere to run chains. The value is the most actors worth asking for."""
    if not execution.address:
        capacity.check_memory(job)
    if not execution.ray:
        yield 0
        return
    with connect(execution.address) as private:
        from raysampler.engine.actors import check_nodes

        check_nodes(execution.threads, capacity.chain_bytes(job), private)
        yield min(job.sampling.chains, available_cores() // execution.threads) if private else job.sampling.chains


@contextmanager
def _saving(objects: Objects) -> Iterator[None]:
    """Say of any stop that the work is not lost."""
    advice = f"The draws so far are in {objects.name}; `raysampler resume {objects.name}` continues the run."
    try:
        yield
    except SamplingError as error:
        raise SamplingError(f"{error} {advice}") from None
    except OSError as error:
        raise SamplingError(
            f"Cannot write to {objects.name}: {error.strerror or error}. Any draws so far are safe: "
            f"mend the cause, then `raysampler resume {objects.name}`."
        ) from error
    except KeyboardInterrupt:
        raise KeyboardInterrupt(advice if objects.get(ROOT) else "No run was started.") from None


def _coordinate(job: Job, objects: Objects, execution: Execution, limit: int, progress: bool) -> None:
    stored, display = writer.Writer(objects), Display(job.sampling, progress)
    attrs = stored.root["attributes"]
    coordinator = Coordinator(job, stored, display, Until.model_validate_json(attrs["targets"]))
    if changed := differences(json.loads(attrs["environment"]), environment()):
        coordinator.notice(f"The run continues with {changed}. Its draws are valid, but may differ from a rerun's.")
    pool: Pool = InProcess(job, lambda: coordinator.interrupts.requested)
    if execution.ray:
        from raysampler.engine.actors import ActorPool

        pool = ActorPool(job, execution, capacity.chain_bytes(job), limit, coordinator.notice)
    _conclude(display, coordinator.run(pool), objects)


def _conclude(display: Display, verdict: Verdict, objects: Objects) -> None:
    """An unconverged run says so even when progress is not shown."""
    if not verdict.converged:
        display.console.quiet = False
    display.notice(verdict_text(verdict, objects.name))
