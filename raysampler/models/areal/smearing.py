"""Area means back from a transform without assuming normal residuals (Duan, 1983), with the residuals' uncertainty.

An area's mean is the expectation of back(mu + e) over its residuals e = transform(y) - mu. Their distribution has a
Dirichlet process prior, worth `_BORROWED` units and centred on the whole map's residuals, rescaled to the area's
variance. It is drawn afresh for each draw of mu: the area's own residuals get the weights of a Bayesian bootstrap.

So an area with many units gets about the mean of its own values, and one with none gets Duan's pooled estimate.
"""

import numpy as np

from raysampler.contract.model import Draw
from raysampler.models.areal.data import Survey
from raysampler.models.areal.families import Rows
from raysampler.models.areal.settings import ArealSettings

SMEARING = ("smearing_shift", "smearing_spread")
_BORROWED = 5.0
_ATOMS = 20  # how many of the map's residuals share that weight
_WIDEST = 3.0  # in the map's sds. An area with no values has sigma_delta's prior, whose own variance may be infinite.


class Smearing:
    def __init__(self, survey: Survey, s: ArealSettings) -> None:
        self.logs, self.region, self.moments = s.transform == "log", survey.region, survey.unit_columns.moments
        rows = survey.rows.nonzero() if s.zeros else survey.rows
        values, weights = survey.transform.forward(rows.y), rows.effective_weights(survey.cells())
        self.by_outcome: list[tuple[Rows, np.ndarray, np.ndarray]] = []
        for column in values.T:
            kept = np.flatnonzero(~np.isnan(column))
            unit = kept if rows.subject is None else rows.subject[kept]
            _, unit, visits = np.unique(unit, return_inverse=True, return_counts=True)
            self.by_outcome.append((rows.take(kept)._replace(y=column[kept]), unit, weights[kept] / visits[unit]))

    def draw(self, draw: Draw, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Both (J, M): the shift E[e], and the spread E[exp(c)] or E[c^2] of the centred residuals c."""
        sd = np.sqrt(self._variance(draw))
        moments = np.stack([self._expect(m, draw, sd[:, m], rng) for m in range(sd.shape[1])], axis=-1)
        return dict(zip(SMEARING, moments, strict=True))

    def _expect(self, m: int, draw: Draw, sd: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        (rows, unit, weight), areas = self.by_outcome[m], len(sd)
        reach, borrower = weight.cumsum(), np.arange(areas).repeat(_ATOMS)
        lent = np.searchsorted(reach, reach[-1] * rng.random(len(borrower)))
        widest = _WIDEST * np.sqrt(np.mean(sd[rows.area] ** 2))
        stretch, owner = np.minimum(sd, widest)[borrower] / sd[rows.area[lent]], np.append(rows.area, borrower)
        w = weight * rng.standard_exponential(unit.max() + 1)[unit]
        w = np.append(w, rng.standard_gamma(_BORROWED / _ATOMS, len(lent)))
        w /= np.bincount(owner, w)[owner]

        def with_borrowed(own: np.ndarray) -> np.ndarray:
            return np.append(own, stretch * own[lent])

        e = with_borrowed(rows.y - draw["mu"][rows.step, rows.area, m])
        shift = np.bincount(owner, w * e)
        e -= shift[owner]
        if rows.deviation is not None:  # over all of the area's units, the deviations add up to nothing
            shift -= np.bincount(owner, w * with_borrowed(rows.deviation @ draw["unit_beta"][m]))
        return np.array([shift, np.bincount(owner, w * (np.exp(e) if self.logs else e**2))])

    def _variance(self, draw: Draw) -> np.ndarray:
        """(J, M) of a unit around mu."""
        variance = np.einsum("jmm->jm", draw["sigma_delta"])
        if "sigma_unit" in draw:
            variance = variance + np.einsum("rmm->rm", draw["sigma_unit"])[self.region]
        if "unit_beta" in draw:
            variance = variance + np.einsum("mk,jkh,mh->jm", draw["unit_beta"], self.moments, draw["unit_beta"])
        return variance
