"""cases[j] ~ Poisson(expected[j] risk[j]), where risk[j] is the mean of `source` over area j and its neighbours,
and the sources are independent and gamma, with the mean `level` and the shape `shape`."""

from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import gammaln

import raysampler as rs
from raysampler.contract.priors import Gamma
from raysampler.numerics.distributions import gamma
from raysampler.numerics.jit import kernel
from raysampler.numerics.streams import stream, uniform
from raysampler.readers import read_graph, read_table
from raysampler.spatial.blocks import partition


class Settings(rs.ModelSettings):
    areas: Any
    adjacency: Any
    level: Gamma = Gamma(shape=4, rate=4)
    shape: Gamma = Gamma(shape=3, rate=1.5)


class PoissonGamma(rs.RunFileModel):
    settings_type = Settings
    sources = ("areas", "adjacency")
    key_variables = ("level", "shape", "risk")

    def load(self, settings):
        table = read_table(settings.areas, "areas", settings.reading, ["area", "cases", "expected"])
        self.ids, self.expected = table.labels("area"), table.numbers("expected")
        self.cases = table.numbers("cases", missing=True)
        self.seen, counts = ~np.isnan(self.cases), np.nan_to_num(self.cases)
        for row in np.flatnonzero(pd.Index(self.ids).duplicated() | (self.expected <= 0)):
            raise table.error(row, "give each area once, with a positive expected count.")
        for row in np.flatnonzero((counts < 0) | (counts > 1e6) | (counts % 1 != 0)):
            raise table.error(row, "cases must be a whole number from 0 to a million, or empty.")
        graph = read_graph(settings.adjacency, "adjacency", settings.reading, self.ids)
        self.counts, self.remarks = counts.astype(np.int64), table.notes + graph.notes
        self.priors = {"level": settings.level, "shape": settings.shape}
        reach = sparse.csr_matrix(graph.matrix() + sparse.identity(len(self.ids)))
        self.average = sparse.csr_matrix(sparse.diags(1 / (graph.degree + 1)) @ reach).sorted_indices()
        self.exposure = self.average.T @ (self.expected * self.seen)
        # Areas up to two links apart share a source, so they may not be in different blocks of one colour.
        rivals = sparse.triu(reach @ reach, 1) > 0
        self.blocks = partition(sparse.csr_matrix(rivals + rivals.T), np.zeros(len(self.ids), int), most=16)
        areas = pd.DataFrame({"area": self.ids, "cases": self.cases, "expected": self.expected})
        priors = {name: prior.model_dump() for name, prior in self.priors.items()}
        return rs.Inputs(priors, {"areas": areas, "adjacency": graph.edges()})

    def describe(self):
        return [*self.remarks, f"{self.counts.sum()} cases in {self.seen.sum()} of {len(self.ids)} areas"]

    def datasets(self):
        columns = {"cases": ("area", self.cases), "expected": ("area", self.expected)}
        return {"observed_data": xr.Dataset(columns, self.coords())}

    def variables(self):
        return {"risk": rs.Variable(("area",)), "level": rs.Variable(), "shape": rs.Variable()}

    def coords(self):
        return {"area": self.ids}

    def start(self, sweep):
        scalars = {name: np.array(prior.draw(sweep.rng(name))) for name, prior in self.priors.items()}
        return scalars | {"source": sweep.rng("source").exponential(size=len(self.ids))}

    def sweep(self, state, sweep):
        caused = sweep.step("allocation", self.allocate, state, sweep)
        sweep.step("level and shape", self.move_scalars, state, sweep, caused)
        sweep.step("sources", self.draw_sources, state, sweep, caused)

    def allocate(self, state, sweep):
        caused, reach = np.zeros(len(self.ids), np.int64), (self.average.indptr, self.average.indices)
        given = self.blocks, reach, self.counts, state["source"]
        for colour in self.blocks.colours():
            sweep.share(allocate_cases, colour, sweep.key("allocation"), *given, caused)
        return caused

    def move_scalars(self, state, sweep, caused):
        """Metropolis on each logarithm. The sources are integrated out, so they must be drawn next."""

        def log_density(values):
            shape, rate = values["shape"], values["shape"] / values["level"]
            terms = gammaln(shape + caused) - (shape + caused) * np.log(rate + self.exposure)
            prior = sum(p.shape * np.log(values[name]) - p.rate * values[name] for name, p in self.priors.items())
            return prior + terms.sum() + len(caused) * (shape * np.log(rate) - gammaln(shape))

        rng, density = sweep.rng("scalars"), log_density(state)
        for name, step in (("level", 2.0), ("shape", 4.0)):
            proposal = {name: np.array(state[name] * np.exp(step * rng.normal() / np.sqrt(4 + self.seen.sum())))}
            proposed = log_density(state | proposal)
            sweep.tally(accepted := int(proposed - density > -rng.exponential()))
            if accepted:
                state[name], density = proposal[name], proposed

    def draw_sources(self, state, sweep, caused):
        given = self.blocks, state["shape"] + caused, state["shape"] / state["level"] + self.exposure
        sweep.share(draw_gammas, len(self.blocks.start) - 1, sweep.key("sources"), *given, state["source"])

    def record(self, state, sweep, names):
        return state | {"risk": self.average @ state["source"]}

    def draw_prior(self, rng):
        draw = {name: np.array(prior.draw(rng)) for name, prior in self.priors.items()}
        source = rng.gamma(draw["shape"], draw["level"] / draw["shape"], len(self.ids))
        return draw | {"source": source, "risk": self.average @ source}

    def observed(self):
        return pd.DataFrame({"value": self.cases[self.seen]})

    def replicate(self, draw, rng, rows=None):
        return rng.poisson(self.expected * draw["risk"])[self.seen if rows is None else rows].astype(float)

    def with_cases(self, cases):
        tables = self.inputs.tables | {"areas": self.inputs.tables["areas"].assign(cases=cases)}
        return type(self)(**self.inputs.settings, **tables)

    @classmethod
    def calibration_case(cls, rng, *, areas: int = 12):
        ids = [f"a{number}" for number in range(areas)]
        table = pd.DataFrame({"area": ids, "cases": 0, "expected": rng.uniform(1, 6, areas)})
        design = cls(areas=table, adjacency=pd.DataFrame({"area_a": ids[:-1], "area_b": ids[1:]}))
        truth = design.draw_prior(rng)
        return design.with_cases(design.replicate(truth, rng)), {name: truth[name] for name in design.variables()}

    def folds(self, scheme, count, rng, share):
        if scheme not in (None, "areas"):
            raise rs.InputError(f"This model has no scheme {scheme!r}. Use 'areas'.")
        rows = rng.permutation(np.flatnonzero(self.seen))
        size = max(1, round((share or 0.1) * len(rows)))
        for out in rows[: min(count, len(rows) // size) * size].reshape(-1, size):
            kept, expected = self.cases.copy(), self.expected[out]
            kept[out] = np.nan
            ratios = kept / self.expected
            withheld = pd.DataFrame({"area": self.ids[out], "actual": self.cases[out]})
            withheld = withheld.assign(baseline=expected * np.nanmean(ratios), baseline_sd=expected * np.nanstd(ratios))
            yield rs.Fold(self.with_cases(kept), withheld, ("risk",), partial(self.replicate, rows=out))

    @staticmethod
    def result_tables(run):
        return {"risks": risks}

    @staticmethod
    def place_ids(run):
        return run["observed_data"]["area"].values.tolist()

    @staticmethod
    def gallery(run, outlines):
        yield "Relative risk", partial(risk_map, run, outlines)


@kernel
def allocate_cases(first, stop, key, blocks, reach, cases, source, caused):
    """Each case in area j adds 1 to caused[k], for k among j and its neighbours, with odds source[k]. All (area,)."""
    start, members = reach
    for block in range(first, stop):
        rng = stream(key, block)
        for j in blocks.order[blocks.start[block] : blocks.start[block + 1]]:
            near = members[start[j] : start[j + 1]]
            totals = np.cumsum(source[near])
            for _ in range(cases[j]):
                caused[near[np.searchsorted(totals, uniform(rng) * totals[-1])]] += 1


@kernel
def draw_gammas(first, stop, key, blocks, shape, rate, source):
    """source[k] | rest ~ Gamma(shape[k], rate[k]). All (area,)."""
    for block in range(first, stop):
        rng = stream(key, block)
        for k in blocks.order[blocks.start[block] : blocks.start[block + 1]]:
            source[k] = gamma(rng, shape[k]) / rate[k]


def risks(run, *, level: Annotated[float, "The probability that an interval holds."] = 0.9):
    """Each area's relative risk: its median and interval."""
    from raysampler.analysis.figures.draws import estimate, opened

    return estimate(opened(run, None, "risk")["posterior"]["risk"], level).to_dataframe()[["centre", "lower", "upper"]]


def risk_map(run, outlines):
    from raysampler.analysis.figures.maps import Scale, atlas_of  # here, so that chains load no Matplotlib

    medians = np.log2(risks(run)["centre"])
    atlas, scale = atlas_of(list(medians.index), outlines, {}), Scale(medians, "PuOr_r", centre=0)
    if not atlas:
        raise rs.InputError("A map needs polygons. Give the report --outlines.")
    figure, (axes,) = atlas.panels(1, 1)
    atlas.draw(axes, medians, scale)
    scale.bar(figure, axes, "log2 of the relative risk")
    figure.set_label("Posterior medians. At 0 the risk is as expected, at 1 twice that, and at -1 half.")
    return figure
