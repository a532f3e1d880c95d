"""Nested R-hat (Margossian et al. 2024) and ESS of many short chains. Chain c is in superchain c % superchains."""

import math

import numpy as np

from raysampler.diagnostics.mixing import FEWEST_DRAWS, Centred
from raysampler.errors import InputError

_MANY_CHAINS = 32  # their means then give the ESS to within about a quarter


class Nested:
    """The moments of whole chains, from (parameter, chain, draw) float64 series, which are centred in place."""

    def __init__(self, series: np.ndarray, superchains: int) -> None:
        self._superchains, self._draws = superchains, series.shape[2]
        self._means = series.mean(axis=2)
        self._centred = Centred(series)
        self._within = self._centred.within if self._draws > 1 else np.zeros(len(series))

    def rhat(self) -> np.ndarray:
        return nested_rhat(self._means, self._within, self._superchains)

    def ess(self) -> np.ndarray:
        """From the chains' means. That is noisy for few chains, so Geyer's estimate, low for short ones, caps it."""
        ess = ess_of_means(self._means, self._within, self._draws)
        if self._means.shape[1] >= _MANY_CHAINS or self._draws < FEWEST_DRAWS:
            return ess
        return np.minimum(ess, self._centred.ess())


def nested_rhat(means: np.ndarray, within: np.ndarray, superchains: int) -> np.ndarray:
    """sqrt(1 + B / W), from (parameter, chain) `means` and each parameter's mean variance `within` a chain.

    B is the variance of the superchains' means. W is the variance of the chains' means in a superchain, plus `within`.
    """
    grouped = (means - means[:, :1]).reshape(len(means), -1, superchains)
    between = grouped.mean(axis=1).var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(1 + between / ((grouped - grouped[:, :1]).var(axis=1, ddof=1).mean(axis=1) + within))


def ess_of_means(means: np.ndarray, within: np.ndarray, draws: int) -> np.ndarray:
    """The number of independent draws whose mean is as precise as that of these independent chains.

    Each chain counts as var(draw) / var(chain mean) draws, and at most as its length. A single draw counts as one.
    """
    spread = (means - means[:, :1]).var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        worth = np.where(spread == 0, draws, 1 + within * (draws - 1) / draws / spread)
    return means.shape[1] * np.minimum(worth, draws)


def nested_limit(rhat: float, chains: int, superchains: int, draws: int) -> float:
    """The limit on nested R-hat that matches `rhat` for long chains: sqrt(rhat^2 + 1 / (M N)).

    Perfect superchains of M chains with N independent draws have B / W near 1 / (M N). With one draw this is the
    paper's sqrt(1 + 1 / M + tau), where tau = rhat^2 - 1 is the share of variance that may still be due to the start.
    """
    return math.sqrt(rhat**2 + superchains / (chains * max(draws, 1)))


def can_nest(chains: int, superchains: int) -> bool:
    return superchains >= 2 and chains % superchains == 0 and chains >= 2 * superchains


def check_superchains(chains: int, superchains: int | None) -> None:
    if superchains is not None and not can_nest(chains, superchains):
        raise InputError(
            f"{chains} chains cannot form {superchains} superchains. Nested R-hat needs at least two superchains of "
            "equal size, each with at least two chains."
        )
