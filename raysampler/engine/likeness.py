"""Whether a model that is offered for a stored run is the one that began it.

Inputs and labels are compared where the store has them. A class that keeps its data to itself is known by the
checksums of its arrays, and by what it did in its first sweeps.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.contract.registry import kind_of
from raysampler.engine.chain import Chain, Job, ModelError, one_blas_thread
from raysampler.engine.environment import environment
from raysampler.engine.origin import input_tables, inputs_of
from raysampler.errors import InputError
from raysampler.store.catalogue import Catalogue
from raysampler.store.checkpoints import Snapshot
from raysampler.store.layout import plain_text
from raysampler.store.objects import Objects
from raysampler.store.reading import read_table, view

TRACED_SWEEPS, TRACED_SECONDS = 32, 30.0
_DEPTH = 3


def note_trace(chain: Chain) -> None:
    """Keep a checksum of where a chain of unregistered code stands after its first few batches."""
    earlier = chain.notes.get("trace", {"sweeps": 0, "seconds": 0})
    young = earlier["sweeps"] < TRACED_SWEEPS and earlier["seconds"] < TRACED_SECONDS
    if young and (earlier["sweeps"] or not chain.resumed) and not _kind_with_inputs(chain.job.model):
        found = {"sweeps": chain.sweeps, "seconds": chain.cpu_seconds, "checksum": _trace(chain)}
        chain.notes["trace"] = found | {"chain": chain.number, "machine": _machine()}


def array_checksums(model: Any) -> dict[str, str]:
    """Of the arrays and tables among the attributes of a model that has no `inputs`."""
    return {} if inputs_of(model) else {name: _checksum([values]) for name, values in _arrays(model, "", _DEPTH)}


def difference(job: Job, objects: Objects, catalogue: Catalogue) -> str | None:
    """How the model differs from the stored run's, as far as can be seen without sampling."""
    layout, run = job.layout, view(objects, catalogue)
    shapes = {path: layout.shape(name) for name, path in job.paths.items()}
    if shapes != {path: grid.shape for path, grid in catalogue.grids.items()}:
        return "its variables or their sizes differ"
    if inputs := inputs_of(job.model):
        if key := _changed_key(json.loads(catalogue.attrs["settings"]), json.loads(json.dumps(inputs.settings))):
            return f"its setting '{key}' differs"
        stored = json.loads(catalogue.attrs["tables"])
        for name in sorted({*stored, *inputs.tables}):
            shared = name in stored and name in inputs.tables
            if not shared or not _same_table(inputs.tables[name], read_table(objects, name)):
                return f"its table '{name}' differs"
        return None
    groups = {"posterior": layout.label(layout.empty(1, 0), "posterior").coords.to_dataset()}
    for group, data in (groups | dict(getattr(job.model, "datasets", dict)())).items():
        for name, variable in plain_text(data.drop_vars(["chain", "draw"], errors="ignore")).variables.items():
            if group in run.children and not _same_values(variable, run[group].variables.get(name)):
                return f"its '{name}' in {group} differs"
    return None


def check_same(job: Job, objects: Objects, catalogue: Catalogue, saved: Sequence[Snapshot]) -> str | None:
    """Refuse another model. If it could not be told, say so."""
    reason, doubt = difference(job, objects, catalogue), None
    if not reason and catalogue.attrs["kind"] != _kind_with_inputs(job.model) and saved:
        reason, doubt = _replay(job, catalogue, saved)
    if reason:
        raise InputError(
            f"This model is not the one in {objects.name}: {reason}. Resume with the model and data that began the run."
        )
    return doubt and f"{doubt}, so it is taken on trust that this is the model that began the run."


def check_reading(job: Job, objects: Objects) -> str | None:
    """A warning if this release makes something else of the stored tables than the one that wrote them did."""
    for name, table in input_tables(job.model).items():
        with suppress(InputError):  # a table that the earlier release did not keep
            stored = read_table(objects, name)
            shared = [column for column in stored if column in table]
            if not _same_table(table[shared], stored[shared]):
                return f"This release reads the table '{name}' differently, so new draws fit other data. Start anew."
    return None


def _kind_with_inputs(model: Any) -> str | None:
    """Registered code on stored inputs needs no other proof."""
    return kind_of(type(model)) if inputs_of(model) else None


def _replay(job: Job, catalogue: Catalogue, saved: Sequence[Snapshot]) -> tuple[str | None, str | None]:
    traces = [each.notes["trace"] for each in saved if "trace" in each.notes]
    trace = min(traces, key=lambda each: (each["machine"] != _machine(), each["seconds"]), default=None)
    before = array_checksums(job.model)
    if trace is None:
        return None, "The store has no trace of the first sweeps"
    found = [_run_to(job, trace)]
    if found[0] != trace["checksum"]:
        found.append(_run_to(job, trace))
    after, stored = array_checksums(job.model), json.loads(catalogue.attrs.get("arrays", "{}"))
    for name in before.keys() & stored.keys():
        # An array that sweeps write to is scratch space, not data.
        if stored[name] != before[name] == after.get(name) and not _is_scratch(job, name, trace):
            return f"its array '{name}' differs", None
    if found[0] == trace["checksum"]:
        return None, None
    if found[0] != found[1]:
        return None, "This model's sweeps do not repeat for a seed"
    if trace["machine"] != _machine():
        return None, "The first sweeps come out differently on this CPU type or these libraries"
    return f"its first {trace['sweeps']:,} sweeps come out differently", None


def _is_scratch(job: Job, name: str, trace: Mapping[str, Any]) -> bool:
    """An object that has just made the same sweeps holds the same scratch values, so try other sweeps."""
    before = array_checksums(job.model).get(name)
    _run_to(job, {"chain": trace["chain"] + 1, "sweeps": 2})
    return array_checksums(job.model).get(name) != before


def _run_to(job: Job, trace: Mapping[str, Any]) -> str:
    try:
        chain = Chain(job, trace["chain"])
        while chain.sweeps < trace["sweeps"]:
            chain.advance(trace["sweeps"])
    except ModelError as error:
        return error.cause
    return _trace(chain)


def _trace(chain: Chain) -> str:
    values = dict(chain.state)
    with suppress(Exception), one_blas_thread(chain.job.blas):  # a model need not be able to record in its warm-up
        names = chain.job.layout.variables.keys()
        drawn = chain.job.model.record(chain.state, chain.sweep(), names)
        values |= {f"drawn {name}": drawn[name] for name in names}
    return _checksum([np.asarray(values[name]) for name in sorted(values)])


def _machine() -> str:
    return " ".join(value for name, value in environment().items() if name != "raysampler")


def _arrays(value: Any, name: str, depth: int) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, pd.DataFrame | pd.Series):
        with suppress(TypeError):
            yield name, pd.util.hash_pandas_object(value).to_numpy()
    elif isinstance(value, np.ndarray | xr.DataArray):
        if value.dtype.kind in "biufcmMU":
            yield name, np.asarray(value)
    elif depth and not isinstance(value, type) and not callable(value) or not name:
        members = value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
        for key, member in list(members.items())[:200]:
            yield from _arrays(member, f"{name}.{key}".lstrip("."), depth - 1)


def _checksum(arrays: Sequence[np.ndarray]) -> str:
    total = hashlib.blake2b(digest_size=8)
    for values in arrays:
        total.update(repr(values.shape).encode() + values.tobytes())
    return total.hexdigest()


def _changed_key(stored: Mapping[str, Any], given: Mapping[str, Any]) -> str | None:
    """A later release may write out keys that an earlier one did not have."""
    for key, value in stored.items():
        if isinstance(value, dict) and isinstance(given.get(key), dict):
            if inner := _changed_key(value, given[key]):
                return f"{key}.{inner}"
        elif given.get(key) != value:
            return key
    return None


def _same_table(given: pd.DataFrame, stored: pd.DataFrame) -> bool:
    try:
        pd.testing.assert_frame_equal(given, stored, check_dtype=False, check_exact=True, check_categorical=False)
    except AssertionError:
        return False
    return True


def _same_values(given: xr.Variable, stored: xr.Variable | None) -> bool:
    return stored is not None and given.equals(stored.to_base_variable().compute(scheduler="threads"))
