"""Priors as arrays: those that the user stated, and weak defaults on the data's own scale for the rest."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from raysampler.errors import InputError
from raysampler.models.areal.kernels.fixed import Wishart, sum_by
from raysampler.models.areal.settings import InverseWishart, Numbers, Priors

_WIDE = 10.0  # a coefficient's prior sd, in sds of the outcome for one sd of the predictor
_SMALL = 0.02  # an effect's prior scale, as a share of the variance that it could explain


@dataclass(frozen=True)
class PriorArrays:
    beta_mean: np.ndarray  # (M, P)
    beta_sd: np.ndarray  # (M, P)
    sigma_delta: Wishart
    sigma_epsilon: Wishart
    sigma_u: Wishart
    tau2_shape: float
    tau2_scale: np.ndarray  # (M, Q)
    rho_v: np.ndarray  # low and high
    rho_eta: np.ndarray
    persistence: np.ndarray = field(default_factory=lambda: np.array([0.0, 1.0]))

    def as_settings(self) -> dict[str, Any]:
        wisharts = {"sigma_delta": self.sigma_delta, "sigma_epsilon": self.sigma_epsilon, "sigma_u": self.sigma_u}
        return {
            "beta": {"mean": self.beta_mean.tolist(), "sd": self.beta_sd.tolist()},
            **{name: {"df": df, "scale": scale.tolist()} for name, (df, scale) in wisharts.items()},
            "tau2_eta": {"shape": self.tau2_shape, "scale": self.tau2_scale.tolist()},
            "rho_v": dict(zip(("low", "high"), self.rho_v.tolist(), strict=True)),
            "rho_eta": dict(zip(("low", "high"), self.rho_eta.tolist(), strict=True)),
            "persistence": dict(zip(("low", "high"), self.persistence.tolist(), strict=True)),
        }


class Spread(NamedTuple):
    """Each outcome's mean, and its variance over all units, within areas and within cells."""

    mean: np.ndarray
    total: np.ndarray
    within_area: np.ndarray
    within_cell: np.ndarray


def measure_spread(y: np.ndarray, area: np.ndarray, cell: np.ndarray) -> Spread:
    """Where too few units share a group to tell, the variance is half that of the next larger grouping."""
    seen = ~np.isnan(y)

    def pooled(group: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        counts = sum_by(group, seen, group.max() + 1)
        means = sum_by(group, np.where(seen, y, 0), len(counts)) / np.maximum(counts, 1)
        freedom = np.maximum(counts - 1, 0).sum(axis=0)
        variance = np.nansum((y - means[group]) ** 2, axis=0) / np.maximum(freedom, 1)
        return np.where((freedom >= 10) & (variance > 1e-12 * otherwise), variance, otherwise)

    total = np.nanvar(y, axis=0, ddof=1)
    within_area = pooled(area, total / 2)
    return Spread(np.nanmean(y, axis=0), total, within_area, pooled(cell, within_area / 2))


def resolve_priors(stated: Priors, spread: Spread, x: np.ndarray, varying: np.ndarray, logs: bool) -> PriorArrays:
    """`x` is (J, P, T), as the model sees it."""
    outcomes, predictors = len(spread.mean), x.shape[1]
    if stated.beta:
        beta_mean = _by_outcome(stated.beta.mean, outcomes, predictors, "beta.mean", "predictor", positive=False)
        beta_sd = _by_outcome(stated.beta.sd, outcomes, predictors, "beta.sd", "predictor")
    else:
        centre, sd = x[:, 1:].mean(axis=(0, 2)), x[:, 1:].std(axis=(0, 2))
        reach = np.append(np.sqrt(1 + ((centre / sd) ** 2).sum()), 1 / sd)  # the intercept lies at x = 0
        beta_mean = np.outer(spread.mean, np.arange(predictors) == 0)
        beta_sd = _WIDE * np.outer(np.sqrt(spread.total), reach)
    if stated.tau2_eta:
        shape = stated.tau2_eta.shape
        scale = _by_outcome(stated.tau2_eta.scale, outcomes, len(varying), "tau2_eta.scale", "varying predictor")
    else:
        shape, scale = 1.0, _SMALL * np.outer(spread.total, 1 / (x[:, varying] ** 2).mean(axis=(0, 2)))
    # Back from logs a mean has the factor exp(variance / 2), which a heavy-tailed prior would blow up in empty areas.
    firmness = 20.0 if logs else 1.0
    return PriorArrays(
        beta_mean=beta_mean,
        beta_sd=beta_sd,
        sigma_delta=_wishart(stated.sigma_delta, spread.within_cell, "sigma_delta", firmness),
        sigma_epsilon=_wishart(stated.sigma_epsilon, _SMALL * spread.within_area, "sigma_epsilon"),
        sigma_u=_wishart(stated.sigma_u, _SMALL * spread.within_area, "sigma_u"),
        tau2_shape=shape,
        tau2_scale=scale,
        rho_v=np.array([stated.rho_v.low, stated.rho_v.high]),
        rho_eta=np.array([stated.rho_eta.low, stated.rho_eta.high]),
        persistence=np.array([stated.persistence.low, stated.persistence.high]),
    )


def _array(numbers: Numbers, shapes: list[tuple[int, ...]], key: str, cure: str) -> np.ndarray:
    try:
        array = np.array(numbers, dtype=float)
    except ValueError:
        array = None
    if array is None or array.shape not in shapes:
        raise InputError(f"model.priors.{key} has the wrong shape. Give one number, {cure}.")
    return array


def _by_outcome(
    numbers: Numbers, outcomes: int, columns: int, key: str, noun: str, positive: bool = True
) -> np.ndarray:
    cure = f"a list of {outcomes} (one an outcome), or {outcomes} lists of {columns} (one a {noun})"
    array = _array(numbers, [(), (outcomes,), (outcomes, columns)], key, cure)
    if positive and (array <= 0).any():
        raise InputError(f"model.priors.{key} holds {array.min():g}, but should be greater than 0.")
    return np.broadcast_to(array[:, None] if array.ndim == 1 else array, (outcomes, columns)).copy()


def _wishart(stated: InverseWishart | None, default: np.ndarray, key: str, firmness: float = 1.0) -> Wishart:
    n = len(default)
    if stated is None:
        return Wishart(n + 1 + firmness, firmness * np.diag(default))
    if stated.df <= n - 1:
        raise InputError(f"model.priors.{key}.df is {stated.df:g}, but with {n} outcomes it must exceed {n - 1}.")
    cure = f"a list of {n} for the diagonal, or a {n} by {n} matrix"
    scale = _array(stated.scale, [(), (n,), (n, n)], f"{key}.scale", cure)
    scale = scale if scale.ndim == 2 else np.diag(scale * np.ones(n))
    sd = np.sqrt(np.abs(np.diag(scale)))
    correlation = scale / np.outer(sd, sd) if sd.all() else np.zeros((n, n))
    if not np.allclose(correlation, correlation.T) or np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise InputError(f"model.priors.{key}.scale must be positive: numbers above 0, or a covariance matrix.")
    return Wishart(stated.df, (scale + scale.T) / 2)
