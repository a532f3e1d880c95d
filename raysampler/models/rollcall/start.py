"""Where chains start, and with how many features on."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import log_ndtr

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.axes import Axes, principal_axes
from raysampler.models.rollcall.data.design import Design
from raysampler.models.rollcall.joint import FIRST_STEP, STEP
from raysampler.models.rollcall.priors.independent import Independent
from raysampler.models.rollcall.rivals import Contest
from raysampler.models.rollcall.settings import Priors
from raysampler.models.rollcall.sweep import Sampler

_SETTLING_PASSES = 8
_PILOT_SWEEPS = 120
_PILOT_SHARE, _PILOT_MOST = 0.1, 200_000
_PILOT_LEAST = 200


def start_state(
    sampler: Sampler, axes: Axes, count: int, sweep: Sweep, mixed: bool = True, contest: Contest | None = None
) -> State:
    """The first `count` features on, and y scattered widely about the votes' principal axes, or `mixed` ones.

    A `contest` between many such starts replaces those features.
    """
    design, rng = sampler.design, sweep.rng("start")
    y = (_mixed(axes.members, rng) if mixed else axes.members)[:, : design.features]
    y = y * rng.uniform(0.7, 1.4, design.features) + rng.normal(0, 0.3, y.shape)
    if design.triangular:
        _make_triangular(design, y, count)
    if winner := contest and contest.run(partial(_rival, axes, count, rng), axes.members[:, :count], rng):
        y[:, :count] = winner.members[:, :-2]
    state = sampler.prior.start(y, rng)
    state["b"] = np.arange(design.features) < count
    state["bloc"] = axes.bloc.copy()
    state["sticks"] = np.full(design.features, count / (count + 1))
    state["x"] = np.full((design.votes.rollcalls, design.features), not sampler.factors, np.float32)
    state["alpha"], state["beta"] = np.zeros(design.votes.rollcalls), np.zeros(design.votes.members)
    if winner:
        state["x"][:, :count], state["alpha"][:] = winner.rollcalls[:, :-2], winner.rollcalls[:, -1]
        state["beta"][:] = winner.members[:, -2]
    state |= {"pi_alpha": np.array(0.1), "lambda_alpha": np.array(0.3)}
    state |= {"pi_beta": np.array(0.5), "lambda_beta": np.array(10.0)}
    seed = int(rng.integers(2**63))
    for index in range(_SETTLING_PASSES):  # x must fit y before y is updated
        sampler.draw_rollcalls(state, Sweep(seed, 0, index, threads=sweep.threads))
    if sampler.hamiltonian_period:
        sampler.collapsed.learn(state)
        state[STEP] = np.array(FIRST_STEP)
    return state


def _mixed(scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each axis but the first becomes a random blend of itself and the weaker ones, of its own size.

    Axes of like strength then take each other's places from chain to chain, and a strong one keeps its place. Chains
    that all start from the same weak axes would agree for that reason alone.
    """
    sizes = np.linalg.norm(scores, axis=0)
    weights = np.tril(rng.standard_normal((len(sizes), len(sizes)))) * sizes[:, None]
    weights[:, 0] = np.arange(len(sizes)) == 0
    blends = scores @ weights
    return blends * sizes / np.linalg.norm(blends, axis=0).clip(1e-100)


def _rival(axes: Axes, count: int, rng: np.random.Generator) -> np.ndarray:
    """Half of the time each bloc has its own blend, since few roll calls say how one's features match the other's."""
    y = _mixed(axes.members, rng)
    if rng.random() < 0.5:
        y = np.where(axes.bloc[:, None] == 0, y, _mixed(axes.members, rng))
    return y[:, :count] + rng.normal(0, 0.3, (len(y), count))


def _make_triangular(design: Design, y: np.ndarray, count: int) -> None:
    for members, _, _ in design.votes.by_year():
        block = y[members]
        block[:, :count] = block[:, :count] @ np.linalg.qr(block[:count, :count].T, mode="complete")[0]
        size = min(block.shape)
        block[:, :size] *= np.sign(block.diagonal())


def count_features(design: Design, axes: Axes, threads: int) -> int:
    """How many features help to predict withheld votes, by a short pilot chain that the data alone determine.

    A feature that is on fits noise, and the latent utilities then hold that fit. Only a jump can drop it, and jumps are
    costly. So chains start without such features.
    """
    votes, rng = design.votes, np.random.default_rng(0)
    cast = np.flatnonzero(votes.signs)
    cells = np.sort(rng.choice(cast, min(int(_PILOT_SHARE * len(cast)), _PILOT_MOST), replace=False))
    if design.features == 1 or len(cells) < _PILOT_LEAST:
        return design.features
    sampler = Sampler(Independent(replace(design, votes=votes.without(cells), triangular=False, priors=Priors())))
    sampler.switch_period = _PILOT_SWEEPS + 1
    state = start_state(sampler, axes, design.features, Sweep(0, 0, 0, threads=threads), mixed=False)
    totals = [np.zeros(signs.shape, np.float32) for _, _, signs in votes.by_year()]
    kept = range(_PILOT_SWEEPS // 2, _PILOT_SWEEPS + 1, 2)
    for index in range(1, _PILOT_SWEEPS + 1):
        sampler.sweep(state, Sweep(0, 0, index, threads=threads))
        if index in kept:
            y = sampler.loadings(state)
            for total, (members, rows, _) in zip(totals, votes.by_year(), strict=True):
                total += state["x"][rows] @ y[members].T + state["alpha"][rows, None] + state["beta"][members]
    margins = []
    for t, total in enumerate(totals):
        own = cells[(votes.cell_start[t] <= cells) & (cells < votes.cell_start[t + 1])]
        if len(own):
            fits = _fits_by_rank(total.astype(float) / len(kept), own - votes.cell_start[t], design.features)
            margins.append(votes.signs[own] * fits)
    return _smallest_adequate(np.concatenate(margins, axis=1))


def _fits_by_rank(utilities: np.ndarray, cells: np.ndarray, features: int) -> np.ndarray:
    """(rank - 1, cell): the two-way means of `utilities` plus the leading axes of what they leave."""
    means = utilities.mean(0) + utilities.mean(1, keepdims=True) - utilities.mean()
    left, right = principal_axes(utilities - means, features)
    row, column = np.divmod(cells, utilities.shape[1])
    return means[row, column] + np.cumsum(left[row] * right[column], axis=1).T


def _smallest_adequate(margins: np.ndarray) -> int:
    """The least rank whose log loss, at its best scale, is within two standard errors of the best rank's."""
    scales = np.linspace(0.5, 1.1, 7)[:, None]
    losses = np.array([min(-log_ndtr(scales * row), key=np.sum) for row in margins])
    excess = losses - losses[losses.sum(1).argmin()]
    return int(np.argmax(excess.mean(1) <= 2 * excess.std(1) / np.sqrt(excess.shape[1]))) + 1
