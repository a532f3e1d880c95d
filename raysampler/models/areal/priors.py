"""Priors as arrays: those that the user stated, and weak defaults on the data's own scale for the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from raysampler.errors import InputError, suggest
from raysampler.models.areal.kernels.fixed import Wishart, sum_by
from raysampler.models.areal.settings import InverseWishart, Normals, Numbers, Priors

_WIDE = 10.0  # a coefficient's prior sd, in sds of the outcome for one sd of the predictor
_SMALL = 0.02  # an effect's prior scale, as a share of the variance that it could explain
_FEWEST_IN_REGION = 20  # values of an outcome, below which a region takes the map's scale
_WISHARTS = ("sigma_delta", "sigma_epsilon", "sigma_u", "sigma_unit")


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
    sigma_unit: Wishart | None = None
    unit_beta_mean: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (M, K)
    unit_beta_sd: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def by_region(self, regions: int) -> "PriorArrays":
        """With each inverse Wishart's scale repeated for each region, as the kernels take it."""
        spread_out: dict[str, Any] = {name: prior.by_region(regions) for name, prior in self._wisharts().items()}
        return replace(self, **spread_out)

    def as_settings(self, regions: Sequence[str]) -> dict[str, Any]:
        def written(scale: np.ndarray) -> Any:
            return scale.tolist() if scale.ndim == 2 else dict(zip(regions, scale.tolist(), strict=True))

        return {
            "beta": {"mean": self.beta_mean.tolist(), "sd": self.beta_sd.tolist()},
            **{name: {"df": df, "scale": written(scale)} for name, (df, scale) in self._wisharts().items()},
            "tau2_eta": {"shape": self.tau2_shape, "scale": self.tau2_scale.tolist()},
            "rho_v": dict(zip(("low", "high"), self.rho_v.tolist(), strict=True)),
            "rho_eta": dict(zip(("low", "high"), self.rho_eta.tolist(), strict=True)),
            "persistence": dict(zip(("low", "high"), self.persistence.tolist(), strict=True)),
            "unit_beta": {"mean": self.unit_beta_mean.tolist(), "sd": self.unit_beta_sd.tolist()},
        }

    def _wisharts(self) -> dict[str, Wishart]:
        return {name: prior for name in _WISHARTS if (prior := getattr(self, name)) is not None}


class Spread(NamedTuple):
    """Each outcome's mean, and its variance over all units, within areas and within cells.

    Where units are measured again, the last two leave out the variance `between_units`.
    """

    mean: np.ndarray
    total: np.ndarray
    within_area: np.ndarray
    within_cell: np.ndarray
    between_units: np.ndarray | None = None


Measure = Callable[[np.ndarray, int], Spread]


class Setting(NamedTuple):
    """What a field's default priors follow, and the names that its stated ones may use."""

    spread: Spread
    local: Spread  # for the inverse Wisharts: the same, or else with a row for each region
    x: np.ndarray  # (J, P, T), as the model sees it
    varying: np.ndarray
    deviation: np.ndarray | None  # (rows, K) of the unit predictors
    logs: bool
    regions: Sequence[str]
    prefix: str


def _centred(y: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value less its group's mean, and the groups' counts."""
    seen = ~np.isnan(y)
    counts = sum_by(group, seen, group.max() + 1)
    return y - (sum_by(group, np.where(seen, y, 0), len(counts)) / np.maximum(counts, 1))[group], counts


def pooled_variance(y: np.ndarray, group: np.ndarray, otherwise: np.ndarray, fewest: int = 10) -> np.ndarray:
    """Each outcome's variance within groups, or `otherwise` if it has too few degrees of freedom or is nothing."""
    residuals, counts = _centred(y, group)
    freedom = np.maximum(counts - 1, 0).sum(axis=0)
    variance = np.nansum(residuals**2, axis=0) / np.maximum(freedom, 1)
    return np.where((freedom >= fewest) & (variance > 1e-12 * otherwise), variance, otherwise)


def measure_spread(y: np.ndarray, area: np.ndarray, cell: np.ndarray, subject: np.ndarray | None = None) -> Spread:
    """Where too few units share a group to tell, the variance is half that of the next larger grouping."""
    mean, total = np.nanmean(y, axis=0), np.nanvar(y, axis=0, ddof=1)
    within_area = pooled_variance(y, area, total / 2)
    within_cell = pooled_variance(y, cell, within_area / 2)
    if subject is None:
        return Spread(mean, total, within_area, within_cell)
    within_subject, (departures, visits) = pooled_variance(y, subject, within_area / 2), _centred(y, subject)
    departures *= np.sqrt(visits / np.where(visits > 1, visits - 1, np.nan))[subject]
    residual = pooled_variance(departures, cell, within_subject / 2)
    return Spread(mean, total, within_subject, residual, np.maximum(within_cell - residual, within_cell / 10))


def spread_by_region(whole: Spread, y: np.ndarray, region: np.ndarray, regions: int, measure: Measure) -> Spread:
    """A row for each region, from `measure(rows, outcome)`. `region` is each row's.

    A region with few values takes the map's variances, and one whose values never differ the least of the others'.
    """
    found = [None if part is None else np.tile(part, (regions, 1)) for part in whole]
    for m, column in enumerate(y.T):
        still = np.zeros(regions, bool)
        for r in range(regions):
            rows = np.flatnonzero((region == r) & ~np.isnan(column))
            if len(rows) < _FEWEST_IN_REGION:
                continue
            own = measure(rows, m)
            still[r] = own.total[0] <= 1e-12 * whole.total[m]
            for table, part in zip(found, own, strict=True):
                if table is not None and part is not None and not still[r]:
                    table[r, m] = part[0]
        for table in found[1:]:
            if table is not None:
                table[still, m] = table[:, m].min()
    return Spread._make(found)


def resolve_priors(stated: Priors, setting: Setting) -> PriorArrays:
    spread, local, x, varying, deviation, logs, regions, prefix = setting
    outcomes = len(spread.mean)
    centre, sd = x[:, 1:].mean(axis=(0, 2)), x[:, 1:].std(axis=(0, 2))
    reach = np.append(np.sqrt(1 + ((centre / sd) ** 2).sum()), 1 / sd)  # the intercept lies at x = 0
    beta_mean = np.outer(spread.mean, np.arange(len(reach)) == 0)
    beta = _normals(stated.beta, beta_mean, _WIDE * np.outer(np.sqrt(spread.total), reach), f"{prefix}beta")
    if stated.tau2_eta:
        shape, key = stated.tau2_eta.shape, f"{prefix}tau2_eta.scale"
        scale = _by_outcome(stated.tau2_eta.scale, outcomes, len(varying), key, "varying predictor")
    else:
        shape, scale = 1.0, _SMALL * np.outer(spread.total, 1 / (x[:, varying] ** 2).mean(axis=(0, 2)))
    own: dict[str, Any] = {}
    if deviation is not None:
        wide = _WIDE * np.outer(np.sqrt(spread.total), 1 / np.sqrt((deviation**2).mean(axis=0)))
        own["unit_beta_mean"], own["unit_beta_sd"] = _normals(stated.unit_beta, 0 * wide, wide, "unit_beta")
    # Back from logs a mean has the factor exp(variance / 2), which a heavy-tailed prior would blow up in empty areas.
    firmness, wishart = 20.0 if logs else 1.0, partial(_wishart, regions=regions)
    if local.between_units is not None:
        own["sigma_unit"] = wishart(stated.sigma_unit, local.between_units, "sigma_unit", firmness)
    return PriorArrays(
        *beta,
        sigma_delta=wishart(stated.sigma_delta, local.within_cell, "sigma_delta", firmness),
        sigma_epsilon=wishart(stated.sigma_epsilon, _SMALL * local.within_area, f"{prefix}sigma_epsilon"),
        sigma_u=wishart(stated.sigma_u, _SMALL * local.within_area, f"{prefix}sigma_u"),
        tau2_shape=shape,
        tau2_scale=scale,
        rho_v=np.array([stated.rho_v.low, stated.rho_v.high]),
        rho_eta=np.array([stated.rho_eta.low, stated.rho_eta.high]),
        persistence=np.array([stated.persistence.low, stated.persistence.high]),
        **own,
    )


def _normals(stated: Normals | None, mean: np.ndarray, sd: np.ndarray, key: str) -> tuple[np.ndarray, np.ndarray]:
    if stated is None:
        return mean, sd
    outcomes, columns = mean.shape
    return (
        _by_outcome(stated.mean, outcomes, columns, f"{key}.mean", "predictor", positive=False),
        _by_outcome(stated.sd, outcomes, columns, f"{key}.sd", "predictor"),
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


def _wishart(
    stated: InverseWishart | None, default: np.ndarray, key: str, firmness: float = 1.0, *, regions: Sequence[str]
) -> Wishart:
    """`default` is the diagonal: (M,), or (R, M)."""
    n = default.shape[-1]
    if stated is None:
        return Wishart(n + 1 + firmness, firmness * default[..., None] * np.eye(n))
    if stated.df <= n - 1:
        raise InputError(f"model.priors.{key}.df is {stated.df:g}, but with {n} outcomes it must exceed {n - 1}.")
    if not isinstance(stated.scale, dict):
        return Wishart(stated.df, _covariance(stated.scale, n, f"{key}.scale"))
    for name in (name for name in stated.scale if name not in regions):
        raise InputError(f"model.priors.{key}.scale names '{name}', which is no region. {suggest(name, regions)}")
    for name in (name for name in regions if name not in stated.scale):
        raise InputError(f"model.priors.{key}.scale lacks the region '{name}'. Add it, or give one scale for all.")
    return Wishart(stated.df, np.array([_covariance(stated.scale[one], n, f"{key}.scale.{one}") for one in regions]))


def _covariance(numbers: Numbers, n: int, key: str) -> np.ndarray:
    scale = _array(numbers, [(), (n,), (n, n)], key, f"a list of {n} for the diagonal, or a {n} by {n} matrix")
    scale = scale if scale.ndim == 2 else np.diag(scale * np.ones(n))
    sd = np.sqrt(np.abs(np.diag(scale)))
    correlation = scale / np.outer(sd, sd) if sd.all() else np.zeros((n, n))
    if not np.allclose(correlation, correlation.T) or np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise InputError(f"model.priors.{key} must be positive: numbers above 0, or a covariance matrix.")
    return (scale + scale.T) / 2
