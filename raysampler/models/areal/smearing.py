"""Area means back from a transform without assuming normal residuals (Duan, 1983), with the residuals' uncertainty.

With e = transform(y) - mu, an area's mean is mu^2 + E[e^2] or exp(mu) E[exp(e)] - offset. `smearing` is that
expectation, under a distribution that is drawn afresh for each draw of mu:

1. The area's own residuals get the weights of a Bayesian bootstrap, one for each unit.
2. Residuals from the whole map, rescaled to the area's variance, add the weight of `_BORROWED` units.
3. The weights are tilted so that E[e] = 0, as mu's meaning requires.

So an area with many units gets about the mean of its own values, and one with none gets Duan's pooled factor.
"""

import numpy as np

from raysampler.contract.model import Draw
from raysampler.models.areal.data import Survey
from raysampler.models.areal.settings import ArealSettings

_BORROWED = 10.0
_ATOMS = 40  # how many residuals carry that weight


class Smearing:
    def __init__(self, survey: Survey, s: ArealSettings) -> None:
        self.logs, self.region, self.moments = s.transform == "log", survey.region, survey.unit_columns.moments
        rows, self.by_outcome = survey.rows.nonzero() if s.zeros else survey.rows, []
        weights = rows.effective_weights(survey.cells())
        for column in survey.transform.forward(rows.y).T:
            kept = np.flatnonzero(~np.isnan(column))
            unit = kept if rows.subject is None else rows.subject[kept]
            _, unit, visits = np.unique(unit, return_inverse=True, return_counts=True)
            weight = weights[kept] / visits[unit]
            self.by_outcome.append((rows.area[kept], rows.step[kept], column[kept], unit, weight, weight.cumsum()))

    def draw(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        """(J, M)."""
        sd = np.sqrt(self._variance(draw))
        return np.stack([self._expect(m, draw["mu"][..., m], sd[:, m], rng) for m in range(sd.shape[1])], axis=1)

    def _expect(self, m: int, mu: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        (area, step, values, unit, weight, reach), areas = self.by_outcome[m], len(sd)
        own = values - mu[step, area]
        # Every area borrows one residual from each of equal parts of the map's.
        lent = np.searchsorted(reach, (np.arange(_ATOMS) + rng.random((areas, _ATOMS))).ravel() * reach[-1] / _ATOMS)
        lent, borrower = lent.clip(max=len(own) - 1), np.arange(areas).repeat(_ATOMS)
        e, owner = np.append(own, own[lent] / sd[area[lent]] * sd[borrower]), np.append(area, borrower)
        w = np.append(weight * rng.standard_exponential(unit.max() + 1)[unit], np.full(len(lent), _BORROWED / _ATOMS))

        def mean(of: np.ndarray) -> np.ndarray:
            return np.bincount(owner, w * of, areas) / np.bincount(owner, w, areas)

        centre = mean(e)
        e -= centre[owner]
        w *= np.maximum(1 - (centre / np.maximum(mean(e**2), 1e-300))[owner] * e, 0)
        e -= mean(e)[owner]  # all of `centre` again, unless a weight was cut off at 0
        return mean(np.exp(e) if self.logs else e**2)

    def _variance(self, draw: Draw) -> np.ndarray:
        """(J, M) of a unit around mu."""
        variance = np.einsum("jmm->jm", draw["sigma_delta"])
        if "sigma_unit" in draw:
            variance = variance + np.einsum("rmm->rm", draw["sigma_unit"])[self.region]
        if "unit_beta" in draw:
            variance = variance + np.einsum("mk,jkh,mh->jm", draw["unit_beta"], self.moments, draw["unit_beta"])
        return variance
