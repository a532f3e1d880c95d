"""The sweep of the calibrated model, and where its chains start.

A state holds the `position`, the records' `signs`, the pools' `variances`, the `slow_variances`, the staircase's
`fill`, the `log_density`, and what the warm-up tunes: the likelihood's `curvature` and the leapfrog `step`.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import blas
from scipy.optimize import minimize
from scipy.special import softmax

from raysampler.contract.model import State, Sweep
from raysampler.models.barcast.calibrated.gaps import Gaps
from raysampler.models.barcast.calibrated.initial import Departure
from raysampler.models.barcast.calibrated.likelihood import Likelihood
from raysampler.models.barcast.calibrated.precisions import Precisions
from raysampler.models.barcast.calibrated.priors import Prior
from raysampler.models.barcast.calibrated.signs import sign_groups
from raysampler.models.barcast.calibrated.slow import draw_slow, evidence
from raysampler.models.barcast.kernels.parallel import map_on_threads
from raysampler.models.barcast.kernels.signs import turn_groups
from raysampler.moves.gaussian import cholesky_factor

_REFITS = (20, 200)  # warm-up sweeps at which the curvature is measured
_PATH = 1.8  # the mean length of a trajectory, in posterior standard deviations
_MOST_STEPS = 24
_ACCEPTANCE = 0.8
_MOVED = ("position", "signs", "slow_variances", "fill", "curvature")
_SEARCH = 40  # iterations towards the mode
_DIFFERENCE = 1e-5  # for second derivatives, in conditional standard deviations


class Sampler:
    def __init__(self, likelihood: Likelihood, prior: Prior) -> None:
        self.likelihood, self.prior, self.layout = likelihood, prior, prior.layout
        self.stairs, self.gaps, self.groups = likelihood.stairs, Gaps(likelihood.stairs), sign_groups(likelihood.stairs)

    def start(self, guess: np.ndarray, signs: np.ndarray, curvature: np.ndarray, sweep: Sweep) -> State:
        rng, position = sweep.rng("start"), guess.copy()
        position[: self.layout.seen] += 2 * rng.standard_normal(curvature.size) / np.sqrt(curvature)
        position[:4] += rng.normal(0, [0.05, 0.2, 0.2, 0.2])
        position[0] = np.clip(position[0], 0.05, 0.9)
        state = {"position": position, "signs": signs.copy(), "fill": np.zeros(self.stairs.shape)}
        state |= {key: value for key, value in self.prior.draw(rng).items() if key.endswith("variances")}
        return state | {"curvature": np.diag(curvature), "step": np.array(0.1), "log_density": np.array(0.0)}

    def sweep(self, state: State, sweep: Sweep) -> None:
        given, responses = self.layout.unpack(state["position"]), self.layout.own(state["position"])[0].copy()
        signal, precisions = self.likelihood.signal(given)[0], self.likelihood.precisions(given)
        for name, move in ("gaps", self._fill_gaps), ("signs", self._turn_records):
            sweep.step(name, self._allow_for_initial, partial(move, state, signal, precisions), state, sweep.rng(name))
        if (responses != self.layout.own(state["position"])[0]).any():
            precisions = self.likelihood.precisions(self.layout.unpack(state["position"]))
        draw = partial(self._draw_slow, state, signal, precisions)
        sweep.step("slow", self._allow_for_initial, draw, state, sweep.rng("slow"))
        if sweep.adapting and sweep.index in _REFITS:
            sweep.step("tuning", self._measure_curvature, state, sweep)
        sweep.step("parameters", self._move_parameters, state, sweep)
        sweep.step("pools", self._draw_pools, state, sweep.rng("pools"))

    def _allow_for_initial(
        self, move: Callable[[np.random.Generator], None], state: State, rng: np.random.Generator
    ) -> float:
        """Each move is reversible under a stationary start. Under `initial` it is a proposal, kept by Metropolis' rule.

        Returns what `initial` adds to the log density afterwards.
        """
        if not (initial := self.prior.initial):
            move(rng)
            return 0.0

        def log_ratio() -> float:
            given = self.layout.unpack(state["position"])
            return Departure(initial, self.likelihood, given).log_ratio(self.likelihood.shocks(given, state["fill"]))

        before, old = {key: state[key].copy() for key in _MOVED}, log_ratio()
        move(rng)
        if (new := log_ratio()) > old - rng.exponential():
            return new
        state.update(before)
        return old

    def _fill_gaps(self, state: State, signal: np.ndarray, precisions: Precisions, rng: np.random.Generator) -> None:
        given = self.layout.unpack(state["position"])
        slow = given.slow[: len(signal)] @ self.likelihood.slow_loadings(given)
        state["fill"] = self.gaps.draw(given, signal - slow, precisions, rng)

    def _draw_slow(self, state: State, signal: np.ndarray, precisions: Precisions, rng: np.random.Generator) -> None:
        given, position = self.layout.unpack(state["position"]), state["position"]
        waves = self.stairs.innovations(self.layout.waves[: len(signal)], given.alpha)
        shocks = self.stairs.innovations(signal + state["fill"], given.alpha)
        found = evidence(waves, self.likelihood.slow_loadings(given), shocks, precisions)
        drawn = draw_slow(*found, state["slow_variances"], self.prior.slow, rng)
        state["slow_variances"], self.layout.amplitudes(position)[:] = drawn

    def _turn_records(self, state: State, signal: np.ndarray, precisions: Precisions, rng: np.random.Generator) -> None:
        """Choose, by their densities, between each group as it is and with its signs, responses and fill negated.

        The prior is the same for both. The likelihood changes as if the group's data were negated, which takes some d
        from each year's innovations: by the sum of d'G - d'Q d / 2, with G as in the likelihood and Q the precision.
        The curvature turns too, so that it still fits; no density depends on it.
        """
        stairs, layout, given = self.stairs, self.layout, self.layout.unpack(state["position"])
        weighed = precisions.times(self.likelihood.shocks(given, state["fill"]))
        changes = stairs.innovations(2 * signal * stairs.covered, given.alpha)
        pulls = np.einsum("tr,tr->r", changes, weighed)[stairs.proxies]
        couplings = precisions.couplings(changes.take(stairs.proxies, 1), stairs.proxies)
        order, hurdles = rng.permutation(len(self.groups)), rng.logistic(size=len(self.groups))
        turned = turn_groups(self.groups, order, hurdles, pulls, couplings)
        columns, place = stairs.proxies[turned], np.arange(layout.size)
        empty = stairs.inside[:, columns] & ~stairs.covered[:, columns]
        state["fill"][:, columns] = -state["fill"][:, columns] - 2 * signal[:, columns] * empty
        layout.own(state["position"])[0, turned] *= -1
        state["signs"][turned] *= -1
        axes = np.append(layout.own(place)[0, turned], place[layout.levels][turned])
        state["curvature"][axes] *= -1
        state["curvature"][:, axes] *= -1

    def _density(self, state: State, position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.prior.evaluate(position, state)
        if value > -math.inf:
            try:
                with np.errstate(all="ignore"):
                    more, steeper = self.likelihood.evaluate(position, state["fill"])
            except (FloatingPointError, np.linalg.LinAlgError):  # a covariance that cannot be told from a singular one
                return -math.inf, gradient
            return value + more, gradient + steeper
        return value, gradient

    def _move_parameters(self, state: State, sweep: Sweep) -> None:
        before = state["position"]
        added = self._allow_for_initial(partial(self._follow_trajectory, state, sweep), state, sweep.rng("parameters"))
        sweep.tally(not np.array_equal(before, state["position"]))
        if self.prior.initial:
            state["log_density"] = np.array(self._density(state, state["position"])[0] + added)

    def _mass(self, state: State) -> np.ndarray:
        """The likelihood's curvature from the warm-up plus the prior's, so that the posterior looks nearly white."""
        mass, seen = self.prior.curvature(state), self.layout.seen
        mass[:seen, :seen] += state["curvature"]
        return mass

    def _follow_trajectory(self, state: State, sweep: Sweep, rng: np.random.Generator) -> None:
        """One Hamiltonian trajectory of the position, given the fill, the signs and the variances.

        With the mass U'U, momenta are standard normal in the coordinates U position. There the ends of alpha's range
        are two parallel mirrors, whose `normal` is U'^-1 times the first axis.
        """
        density, position = partial(self._density, state), state["position"]
        upper = cholesky_factor(self._mass(state)).T
        normal = blas.dtrsv(upper, np.eye(1, position.size)[0], trans=1)
        across = normal / (normal @ normal)
        step = float(state["step"]) * rng.uniform(0.7, 1.2)
        (first, gradient), momentum = density(position), rng.standard_normal(position.size)
        energy, push = momentum @ momentum / 2 - first, blas.dtrsv(upper, gradient, trans=1)
        for _ in range(min(math.ceil(_PATH / float(state["step"])), _MOST_STEPS)):
            momentum += step / 2 * push
            position = position + step * blas.dtrsv(upper, momentum)
            if not 0 <= position[0] <= 1:
                momentum -= 2 * (position[0] % 2 > 1) * (normal @ momentum) * across
                position += (1 - abs(1 - position[0] % 2) - position[0]) * blas.dtrsv(upper, across)
            value, gradient = density(position)
            if not math.isfinite(value):
                break
            push = blas.dtrsv(upper, gradient, trans=1)
            momentum += step / 2 * push
        with np.errstate(all="ignore"):
            gain = float(energy + value - momentum @ momentum / 2)
        chance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
        accepted = rng.random() < chance
        state["log_density"] = np.array(value if accepted else first)
        if accepted:
            state["position"] = position
        if sweep.adapting:
            since = sweep.index - _REFITS[0] * (sweep.index >= _REFITS[0])
            state["step"] = np.array(min(state["step"] * math.exp((chance - _ACCEPTANCE) / (1 + since) ** 0.6), 1.0))

    def _seek_mode(self, state: State) -> np.ndarray:
        """A position near the mode, at the present alpha. The chain stays where it is."""
        upper = cholesky_factor(self._mass(state)[1:, 1:]).T

        def place(white: np.ndarray) -> np.ndarray:
            return state["position"] + np.append(0.0, blas.dtrsv(upper, white))

        def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._density(state, place(white))
            return -value, -blas.dtrsv(upper, gradient[1:], trans=1)

        found = minimize(loss, np.zeros(len(upper)), jac=True, method="L-BFGS-B", options={"maxiter": _SEARCH})
        return place(found.x) if math.isfinite(found.fun) else state["position"]

    def _measure_curvature(self, state: State, sweep: Sweep) -> None:
        """Minus the likelihood's Hessian near the mode, by differences of its gradient, without negative eigenvalues.

        At a mere draw the Hessian has noise that swamps the directions which the data hardly fix, and stiffens them.
        """
        position, seen = self._seek_mode(state), self.layout.seen
        prior = np.diag(self.prior.curvature(state))[:seen]
        unit = 1 / np.sqrt(np.diag(state["curvature"]) + prior)

        def gradient(axis: int) -> np.ndarray:
            moved = position.copy()
            moved[axis] += _DIFFERENCE * unit[axis]
            return self.likelihood.evaluate(moved, state["fill"])[1][:seen]

        here = self.likelihood.evaluate(position, state["fill"])[1][:seen]
        hessian = (here - np.array(map_on_threads(sweep, gradient, seen))) / (_DIFFERENCE * unit[:, None])
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / np.sqrt(np.outer(prior, prior)))
        root = vectors * np.sqrt(np.outer(prior, np.maximum(values, 0.0)))
        state["curvature"] = root @ root.T
        state["curvature"][0, 0] += _confinement(position[0], here[0], 1 / np.linalg.inv(self._mass(state))[0, 0])
        if sweep.index == _REFITS[0]:
            state["step"] = np.array(position.size**-0.25)

    def _draw_pools(self, state: State, rng: np.random.Generator) -> None:
        state["signs"] = self.prior.draw_signs(state["position"], state["variances"], rng)
        state["variances"] = self.prior.draw_variances(state["position"], state["signs"], rng)


def _confinement(place: float, slope: float, precision: float) -> float:
    """What the ends of alpha's range add to its precision. Without it, a trajectory bounces back to where it began."""
    reach = 8 / math.sqrt(precision)
    apart = np.linspace(max(-place, -reach), min(1 - place, reach), 400)
    weights = softmax(slope * apart - precision * apart**2 / 2)
    variance = weights @ (apart - weights @ apart) ** 2 + (apart[1] - apart[0]) ** 2
    return max(1 / variance - precision, 0.0)
