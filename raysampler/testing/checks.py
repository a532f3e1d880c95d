"""What any model must do for its draws to depend on the data, the settings and the seed alone.

Each check raises AssertionError with the variable that differs and the likely cause. Draws must match bit for bit.
"""

import copy
import io
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr

from raysampler.contract.model import Model, State, Sweep
from raysampler.engine.api import resume, sample
from raysampler.errors import InputError
from raysampler.testing.chains import bare_draws

_SEED = 1
_WARMUP, _DRAWS = 10, 10


def check_model(model: Model, *, warmup: int = _WARMUP, draws: int = _DRAWS) -> None:
    """Run every check here. Give enough `warmup` sweeps to pass through each stage of the sampler's tuning."""
    for check in check_seed, check_record, check_threads, check_copy, check_resume:
        check(model, warmup=warmup, draws=draws)


def check_seed(model: Model, *, warmup: int = _WARMUP, draws: int = _DRAWS) -> None:
    """One seed gives the same draws twice from one object, and its chains differ."""
    first = _all_draws(model, warmup, draws)
    _require_same(
        first,
        _all_draws(model, warmup, draws),
        "differs between two runs with one seed. Take all randomness from sweep.rng or sweep.key, and keep whatever "
        "a sweep changes in the state, not on the model.",
    )
    if all(_same(*chains) for chains in first.values()):
        raise AssertionError("Two chains give the same draws. Take all randomness from sweep.rng or sweep.key.")


def check_record(model: Model, *, warmup: int = _WARMUP, draws: int = _DRAWS) -> None:
    """`record` leaves the state alone, and gives each variable in its declared shape whatever else is asked for."""
    variables, coords = model.variables(), model.coords()
    state = model.start(Sweep(_SEED, 0, 0, warmup))
    for index in range(1, warmup + draws + 1):
        sweep = Sweep(_SEED, 0, index, warmup)
        model.sweep(state, sweep)
        if index <= warmup:
            continue
        before = _restored(state)
        draw = copy.deepcopy(dict(model.record(state, sweep, list(variables))))
        _require_same(before, state, "in the state was changed by record. Work on a copy, or move that into sweep.")
        for name, variable in variables.items():
            if name not in draw:
                raise AssertionError(f"'{name}' is among the variables, but record does not return it.")
            if unlabelled := [dim for dim in variable.dims if dim not in coords]:
                raise AssertionError(f"'{name}' has the dimension '{unlabelled[0]}', which coords does not label.")
            if np.shape(draw[name]) != (shape := tuple(len(coords[dim]) for dim in variable.dims)):
                raise AssertionError(f"'{name}' is recorded with shape {np.shape(draw[name])}, but declared {shape}.")
            _require_same(
                {name: draw[name]},
                {name: model.record(state, sweep, [name]).get(name)},
                "differs when it alone is recorded. Give each random quantity in record its own sweep.rng(name).",
            )


def check_threads(model: Model, *, warmup: int = _WARMUP, draws: int = _DRAWS, threads: Sequence[int] = (2, 3)) -> None:
    """Each count of `threads` gives the draws of one thread. The data must be large enough to make several blocks."""
    expected = _all_draws(model, warmup, draws)
    for count in threads:
        _require_same(
            expected,
            _all_draws(model, warmup, draws, count),
            f"differs between 1 and {count} threads. Key random streams by block, not by a range's first block; "
            "add partial sums in block order; and let no block read what another writes.",
        )


def check_copy(model: Model, *, warmup: int = _WARMUP, draws: int = _DRAWS) -> None:
    """A copy gives the same draws, and so does the pickled model that a Ray worker gets, with read-only arrays."""
    expected = _all_draws(model, warmup, draws)
    copiers: dict[str, Callable[[Model], Model]] = {"copied": copy.deepcopy, "pickled": _as_shipped}
    for how, copier in copiers.items():
        try:
            found = _all_draws(copier(model), warmup, draws)
        except Exception as error:
            raise AssertionError(
                f"The model fails once {how}: {error}. Keep no open file or lock on it, and write only to the state: "
                "a worker's copy of the model's arrays is read-only."
            ) from error
        _require_same(expected, found, f"differs once the model is {how}. Check what __getstate__ leaves out.")


def check_resume(model: Model, *, warmup: int = _WARMUP, draws: int = _DRAWS) -> None:
    """A chain goes on from its state alone: after any sweep, warm-up included, and through `sample` and `resume`."""
    if draws < 2:
        raise InputError(f"draws is {draws}, but a run needs at least 2 to stop halfway.")
    cure = "Keep all that passes between sweeps, tuning included, in the state, as arrays that share no memory."
    unused, running = copy.deepcopy(model), copy.deepcopy(model)
    state = running.start(Sweep(_SEED, 0, 0, warmup))
    for index in range(1, warmup + draws + 1):
        restored = _restored(state)
        running.sweep(state, Sweep(_SEED, 0, index, warmup))
        try:
            copy.deepcopy(unused).sweep(restored, Sweep(_SEED, 0, index, warmup))
        except Exception as error:
            raise AssertionError(f"Sweep {index} fails after a resume: {error}. {cure}") from error
        _require_same(state, restored, f"in the state differs when the chain resumes at sweep {index}. {cure}")

    keys: dict[str, Any] = {"chains": 2, "warmup": warmup, "seed": _SEED, "ray": False, "progress": False}
    verdicts = io.StringIO()  # runs this short say that they have not converged
    with TemporaryDirectory() as folder, redirect_stdout(verdicts), redirect_stderr(verdicts):
        whole = sample(copy.deepcopy(unused), Path(folder, "whole.zarr"), draws=draws, **keys)
        sample(copy.deepcopy(unused), Path(folder, "halves.zarr"), draws=draws // 2, **keys)
        halves = resume(Path(folder, "halves.zarr"), draws=draws, model=unused, ray=False, progress=False)
        _require_same(_stored(whole), _stored(halves), f"differs after a resume. {cure}")


def _all_draws(model: Model, warmup: int, draws: int, threads: int = 1) -> dict[str, np.ndarray]:
    if warmup < 0 or draws < 1:
        raise InputError(f"A check needs warmup of at least 0 and draws of at least 1, not {warmup} and {draws}.")
    return bare_draws(model, warmup=warmup, draws=draws, seed=_SEED, threads=threads, names=list(model.variables()))


def _restored(state: State) -> State:
    """The state as a checkpoint gives it back."""
    for name, value in state.items():
        if not isinstance(value, np.ndarray | np.generic) or value.dtype.hasobject:
            raise AssertionError(f"'{name}' in the state is no array of numbers. Wrap it in np.array.")
    return {name: np.array(value, order="C") for name, value in state.items()}


def _as_shipped(model: Model) -> Model:
    buffers: list[Any] = []
    pickled = cloudpickle.dumps(model, protocol=5, buffer_callback=buffers.append)
    return cloudpickle.loads(pickled, buffers=[bytes(buffer.raw()) for buffer in buffers])


def _stored(run: xr.DataTree) -> dict[str, np.ndarray]:
    return {str(name): values.to_numpy() for name, values in run["posterior"].data_vars.items()}


def _same(one: Any, other: Any) -> bool:
    one, other = np.asarray(one), np.asarray(other)
    return (one.shape, one.dtype) == (other.shape, other.dtype) and one.tobytes() == other.tobytes()


def _require_same(expected: Mapping[str, Any], found: Mapping[str, Any], complaint: str) -> None:
    for name in {**expected, **found}:
        if name not in expected or name not in found or not _same(expected[name], found[name]):
            raise AssertionError(f"'{name}' {complaint}")
