"""The sweep of the calibrated model, and where its chains start.

A state holds the `position`, the records' `signs`, the pools' `variances`, the `slow_variances`, the staircase's
`fill`, the `log_density`, and what the warm-up tunes: the likelihood's `curvature` and the leapfrog `step`.
"""

import math
from functools import partial

import numpy as np
from scipy.linalg import blas

from raysampler.contract.model import State, Sweep
from raysampler.models.barcast.calibrated.gaps import Gaps
from raysampler.models.barcast.calibrated.likelihood import Likelihood, innovations, precisions, whiten
from raysampler.models.barcast.calibrated.priors import Prior
from raysampler.models.barcast.kernels.parallel import map_on_threads
from raysampler.moves.gaussian import cholesky_factor

_REFITS = (20, 80)  # warm-up sweeps at which the curvature is measured
_PATH = 1.8  # the mean length of a trajectory, in posterior standard deviations
_MOST_STEPS = 24
_ACCEPTANCE = 0.8
_DIFFERENCE = 1e-3  # for second derivatives, in conditional standard deviations


class Sampler:
    def __init__(self, likelihood: Likelihood, prior: Prior) -> None:
        self.likelihood, self.prior, self.layout = likelihood, prior, prior.layout
        self.stairs, self.gaps = likelihood.stairs, Gaps(likelihood.stairs)

    def start(self, guess: np.ndarray, signs: np.ndarray, curvature: np.ndarray, sweep: Sweep) -> State:
        rng, position = sweep.rng("start"), guess.copy()
        position[: self.layout.seen] += 2 * rng.standard_normal(curvature.size) / np.sqrt(curvature)
        position[:4] += rng.normal(0, [0.05, 0.2, 0.2, 0.2])
        state = {"position": position, "signs": signs.copy(), "fill": np.zeros(self.stairs.shape)}
        state |= {key: value for key, value in self.prior.draw(rng).items() if key.endswith("variances")}
        return state | {"curvature": np.diag(curvature), "step": np.array(0.1), "log_density": np.array(0.0)}

    def sweep(self, state: State, sweep: Sweep) -> None:
        given = self.layout.unpack(state["position"])
        signal, whitener = self.likelihood.signal(given)[0], self.likelihood.whitener(given)
        state["fill"] = sweep.step("gaps", self.gaps.draw, given, signal, whitener, sweep.rng("gaps"))
        sweep.step("signs", self._turn_records, state, sweep, signal, whitener)
        if sweep.adapting and sweep.index in _REFITS:
            sweep.step("tuning", self._measure_curvature, state, sweep)
        sweep.step("parameters", self._move_parameters, state, sweep)
        sweep.step("pools", self._draw_pools, state, sweep.rng("pools"))

    def _turn_records(self, state: State, sweep: Sweep, signal: np.ndarray, whitener: np.ndarray) -> None:
        """Choose, by their densities, between each record as it is and with its sign, response and fill negated.

        The prior is the same for both. The likelihood changes as if the record's data were negated, which takes some d
        from its innovations: by d'G - sum(q d^2) / 2, with G as in the likelihood and q the precisions' diagonal.
        """
        stairs, given = self.stairs, self.layout.unpack(state["position"])
        alpha, own = given.alpha, self.likelihood.signal(given, slow=False)[0]
        white = whiten(innovations(signal + state["fill"], alpha), whitener, stairs.inside)
        changes = (2 * innovations(own * stairs.covered, alpha) * stairs.inside).T
        costs = (changes**2 * precisions(stairs, whitener).T).sum(axis=1) / 2
        pulls, hurdles = changes @ white, sweep.rng("signs").logistic(size=stairs.proxies.size)
        for proxy, column in enumerate(stairs.proxies):
            turned = pulls[column] @ whitener[:, column] - costs[column] > hurdles[proxy]
            if turned:
                pulls -= changes @ (np.outer(changes[column], whitener[:, column]) * stairs.inside)
                state["fill"][:, column] *= -1
                state["fill"][:, column] -= 2 * own[:, column] * (stairs.inside & ~stairs.covered)[:, column]
                self.layout.own(state["position"])[0, proxy] *= -1
                state["signs"][proxy] *= -1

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
        """One Hamiltonian trajectory of the position, given the fill, the signs and the variances.

        The mass is the likelihood's curvature from the warm-up plus the prior's, so the posterior looks nearly white.
        """
        rng, density, seen = sweep.rng("parameters"), partial(self._density, state), self.layout.seen
        mass = self.prior.curvature(state)
        mass[:seen, :seen] += state["curvature"]
        upper, position = cholesky_factor(mass).T, state["position"]
        step = float(state["step"]) * rng.uniform(0.7, 1.2)
        (first, gradient), momentum = density(position), rng.standard_normal(position.size)
        energy, push = momentum @ momentum / 2 - first, blas.dtrsv(upper, gradient, trans=1)
        for _ in range(min(math.ceil(_PATH / float(state["step"])), _MOST_STEPS)):
            momentum += step / 2 * push
            position = position + step * blas.dtrsv(upper, momentum)
            value, gradient = density(position)
            if not math.isfinite(value):
                break
            push = blas.dtrsv(upper, gradient, trans=1)
            momentum += step / 2 * push
        with np.errstate(all="ignore"):
            gain = float(energy + value - momentum @ momentum / 2)
        chance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
        accepted = rng.random() < chance
        sweep.tally(accepted)
        state["log_density"] = np.array(value if accepted else first)
        if accepted:
            state["position"] = position
        if sweep.adapting:
            since = sweep.index - max(refit for refit in (0, *_REFITS) if refit <= sweep.index)
            state["step"] = np.array(min(state["step"] * math.exp((chance - _ACCEPTANCE) / (1 + since) ** 0.6), 1.0))

    def _measure_curvature(self, state: State, sweep: Sweep) -> None:
        """Minus the likelihood's Hessian, from differences of its gradient, with any negative eigenvalue reflected."""
        position, seen = state["position"], self.layout.seen
        prior = np.diag(self.prior.curvature(state))[:seen]
        unit = 1 / np.sqrt(np.diag(state["curvature"]) + prior)

        def gradient(axis: int) -> np.ndarray:
            moved = position.copy()
            moved[axis] += _DIFFERENCE * unit[axis]
            return self.likelihood.evaluate(moved, state["fill"])[1][:seen]

        here = self.likelihood.evaluate(position, state["fill"])[1][:seen]
        hessian = (here - np.array(map_on_threads(sweep, gradient, seen))) * unit / _DIFFERENCE
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        root = vectors * np.sqrt(np.abs(values)) / unit[:, None]
        state["curvature"], state["step"] = root @ root.T, np.array(position.size**-0.25)

    def _draw_pools(self, state: State, rng: np.random.Generator) -> None:
        state["signs"] = self.prior.draw_signs(state["position"], state["variances"], rng)
        state["variances"] = self.prior.draw_variances(state["position"], state["signs"], rng)
        state["slow_variances"] = self.prior.draw_slow_variances(state["position"], rng)
