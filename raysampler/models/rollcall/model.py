"""The roll-call model, as the engine and the commands see it."""

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from raysampler.contract.base import RunFileModel
from raysampler.contract.capabilities import Fold, Gallery, Inputs, Simulation
from raysampler.contract.model import Draw, State, Sweep, Variable
from raysampler.models.rollcall import simulation
from raysampler.models.rollcall.axes import Axes, aligned_features, anchored, find_axes
from raysampler.models.rollcall.cautions import cautions
from raysampler.models.rollcall.data.chamber import Chamber, previous_terms, read_chamber
from raysampler.models.rollcall.data.design import Design
from raysampler.models.rollcall.data.districts import Districts, read_districts
from raysampler.models.rollcall.data.sides import anchor_sides, coding_warnings
from raysampler.models.rollcall.derived import mean_utilities
from raysampler.models.rollcall.folds import as_absences, withheld_cells, yea_probabilities, yea_shares
from raysampler.models.rollcall.labels import UNDATED, readable_members
from raysampler.models.rollcall.priors.base import MemberPrior
from raysampler.models.rollcall.priors.dynamic import Dynamic
from raysampler.models.rollcall.priors.independent import Independent
from raysampler.models.rollcall.priors.neighbours import Car, Graphical
from raysampler.models.rollcall.priors.stick_breaking import Ksbp, Mksbp
from raysampler.models.rollcall.rivals import Contest
from raysampler.models.rollcall.settings import ON_GRAPH, ON_POINTS, OVER_TIME, RollcallSettings
from raysampler.models.rollcall.start import count_features, start_state
from raysampler.models.rollcall.sweep import Sampler
from raysampler.models.rollcall.tables import headline, place_ids, result_tables
from raysampler.readers.ids import counted

_PROBES = 50
_EFFECT_PRIORS = ("pi_alpha", "lambda_alpha", "pi_beta", "lambda_beta")
_OF_BETA = ("beta", "pi_beta", "lambda_beta")


def _member_prior(settings: RollcallSettings, design: Design, chamber: Chamber, map_: Districts | None) -> MemberPrior:
    if map_:
        return (Graphical if settings.prior == "graphical" else Car)(design, map_.graph, map_.node_start, map_.node)
    if settings.prior in ON_POINTS:
        place, points = pd.MultiIndex.from_frame(chamber.members[["lon", "lat"]]).factorize()
        process = Mksbp if settings.prior == "mksbp" else Ksbp
        return process(design, settings.atoms, np.array(list(points)), place.astype(np.int64), chamber.parent)
    if settings.prior == "dynamic":
        return Dynamic(design, previous_terms(chamber.members["legislator"]))
    return Independent(design)


class Rollcall(RunFileModel[RollcallSettings]):
    """Probit factors for legislators' votes, with a prior over place and time. Takes a run file's [model] keys."""

    kind = "rollcall"
    settings_type = RollcallSettings
    sources = ("votes", "members", "rollcalls", "adjacency")
    sizes: ClassVar[Mapping[str, int]] = {"seats": 100, "rollcalls": 200, "years": 4, "features": 3}
    replicate_needs: tuple[str, ...] = ("y", "x", "alpha", "beta")
    key_variables = ("log_lik", "n_features", "step_variance", "ideal", "fitted_probit")
    cautions = staticmethod(cautions)
    result_tables = staticmethod(result_tables)
    headline = staticmethod(headline)
    place_ids = staticmethod(place_ids)
    _also_judged: tuple[str, ...] = ("step_variance",)

    def load(self, settings: RollcallSettings) -> Inputs:
        chamber, factors = read_chamber(settings), settings.prior != "car_regression"
        districts = read_districts(settings, chamber) if settings.prior in ON_GRAPH else None
        features, covariates = settings.features if factors else 1, np.array(chamber.covariates, order="C")
        years, triangular = chamber.members["year"].unique(), settings.identify == "triangular"
        self._design = Design(
            chamber.votes, years, covariates, features, triangular, settings.priors, settings.has_beta
        )
        prior = _member_prior(settings, self._design, chamber, districts)
        self._sampler = Sampler(prior, factors, settings.hamiltonian_period)
        self._votes, self._members, self._parent = chamber.votes, chamber.members, chamber.parent
        if isinstance(prior, Dynamic):
            self._parent = prior.lineages.parent
        if not settings.has_beta:
            self.replicate_needs = ("y", "x", "alpha")
        self._side = anchor_sides(settings.anchors, chamber.members, chamber.votes.cast) if settings.anchors else None
        self._prior_name = settings.prior
        self._rollcalls, self._covariates = chamber.rollcalls, list(chamber.covariates.columns)
        self._district, self._notes = chamber.district, chamber.notes + (districts.notes if districts else [])
        self._start_features = settings.start_features if factors else 1
        self._axis_count = min(settings.aligned_features, features)
        tables = {"votes": chamber.vote_rows, "members": chamber.members}
        if districts:
            tables["adjacency"] = districts.edges
        keys = settings.model_dump(mode="json", exclude={*self.sources, "reading"})
        return Inputs(keys | {"member_effects": settings.has_beta}, tables)

    def describe(self) -> list[str]:
        votes, years, settings = self._votes, self._design.years, self.inputs.settings
        span = "one period" if (years == UNDATED).all() else f"{years[0]} to {years[-1]}"
        lines = [
            *self._notes,
            f"{votes.rollcalls:,} roll calls and {votes.members:,} members "
            f"({self._members['legislator'].nunique():,} legislators) in {span}",
            f"{int((votes.cast == 0).sum()):,} members cast no vote, and follow their prior",
            f"covariates: {', '.join(self._covariates) or 'none'}",
            f"prior {settings['prior']}, with at most {counted(self._design.features, 'feature')}, "
            f"and {'an' if self._design.member_effects else 'no'} effect for each member",
        ]
        if self._sampler.factors and self._design.features > 1:
            start = settings["start_features"] or "those that help a pilot chain to predict withheld votes"
            lines.append(f"features on at the start: {start}")
        if isinstance(self._sampler.prior, Mksbp | Ksbp):
            lines.append(f"{settings['atoms']} atoms a feature, over {len(self._sampler.prior.points):,} places")
        if isinstance(self._sampler.prior, Mksbp | Dynamic):
            lines.append(f"{int((self._parent >= 0).sum()):,} members follow one of an earlier year")
        if anchors := settings["anchors"]:
            lines.append(f"the first axis runs from {anchors['left']} on the left to {anchors['right']} on the right")
        if self._design.member_effects and self._sampler.factors:
            cells = np.flatnonzero(votes.signs)
            lines += [f"warning: {line}" for line in coding_warnings(*votes.pair(cells), votes.signs[cells] > 0)]
        return lines

    def working_bytes(self) -> int:
        votes, prior, width = self._votes, self._sampler.prior, self._design.features + 2
        places = len(prior.points) if isinstance(prior, Mksbp | Ksbp) else 0
        per_vote = 24 * len(votes.signs) + 40 * int(np.diff(votes.cell_start).max())
        metric = 4 * width**2 * (int(votes.tiles.sums[-1]) // 2 + 6 * max(votes.members, votes.rollcalls))
        per_vote += metric * bool(self._sampler.hamiltonian_period)
        return per_vote + 80 * width * (votes.members + votes.rollcalls) + 4 * places**2

    def variables(self) -> dict[str, Variable]:
        raw, stored = partial(Variable, identified=False), self._sampler.prior.stored
        variables = {
            "ideal": Variable(("member", "axis"), "float32"),
            "fitted_probit": Variable(("probe",)),
            "log_lik": Variable(),
            "n_features": Variable(dtype="int16"),
            "y": raw(("member", "feature"), "float32"),
            "x": raw(("rollcall", "feature"), "float32"),
            "alpha": raw(("rollcall",), "float32"),
            "beta": raw(("member",), "float32"),
            "b": raw(("feature",), "int8"),
            **{name: raw() for name in _EFFECT_PRIORS},
            **{name: raw(dims, identified=name in self._also_judged) for name, dims in stored.items()},
            "classified": Variable(group="sample_stats"),
            "vote": Variable(("cast",), "float32", optional=True, group="log_likelihood"),
        }
        if self._prior_name in OVER_TIME:
            variables["position"] = Variable(("member", "axis"), "float32", optional=self._prior_name != "dynamic")
        if not self._design.member_effects:
            variables = {name: variable for name, variable in variables.items() if name not in _OF_BETA}
        return variables | ({"mu": raw(("covariate", "feature"))} if self._covariates else {})

    def coords(self) -> dict[str, object]:
        coords = {
            "member": self._member_labels,
            "legislator": ("member", self._members["legislator"].to_numpy(str)),
            "year": ("member", self._members["year"].to_numpy()),
            "rollcall": self._rollcalls.astype(str),
            "rollcall_year": ("rollcall", self._design.years[self._votes.rollcall_year]),
            "feature": np.arange(1, self._design.features + 1),
            "axis": np.arange(1, self._axis_count + 1),
            "probe": [f"{self._member_labels[i]} on {self._rollcalls[j]}" for i, j in zip(*self._probes, strict=True)],
            "cast": np.arange(self._votes.cast.sum(), dtype=np.int32),
        }
        if (names := readable_members(self._members)) is not None:
            probes = [f"{names[i]} on {self._rollcalls[j]}" for i, j in zip(*self._probes, strict=True)]
            coords |= {"member_label": ("member", names), "probe_label": ("probe", probes)}
        return coords | ({"covariate": self._covariates} if self._covariates else {})

    @cached_property
    def _member_labels(self) -> np.ndarray:
        return np.array([f"{who}/{year}" for who, year in self._members[["legislator", "year"]].to_numpy()])

    @cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """The members and roll calls of a fixed sample of the votes cast."""
        cast = np.flatnonzero(self._votes.signs)
        return self._votes.pair(np.sort(np.random.default_rng(0).choice(cast, min(_PROBES, len(cast)), replace=False)))

    @cached_property
    def _axes(self) -> Axes:
        parent, cast = self._parent, self._votes.cast
        if self._prior_name == "dynamic":  # signs must carry over a year without votes
            parent = previous_terms(self._members["legislator"], cast > 0)
        with threadpool_limits(1):  # kept for later runs, so it must not depend on the caller's BLAS threads
            axes = find_axes(self._design, parent)
            return axes if self._side is None else anchored(axes, self._side, cast)

    def start(self, sweep: Sweep) -> State:
        if self._start_features is None:  # the same for every chain
            self._start_features = count_features(self._design, self._axes, sweep.threads)
        sampler, count, contest = self._sampler, self._start_features, None
        # A needless feature would begin where it fits the noise best, and hardly be dropped. The pilot's are needed.
        needed = count == 2 or (count > 2 and self.inputs.settings.get("start_features") is None)
        if needed and sampler.hamiltonian_period and self._votes.many and not self._design.triangular:
            contest = Contest(sampler.collapsed, count, self._parent, self._prior_name in OVER_TIME, sweep)
        return start_state(sampler, self._axes, count, sweep, contest=contest)

    def sweep(self, state: State, sweep: Sweep) -> None:
        self._sampler.sweep(state, sweep)

    def record(self, state: State, sweep: Sweep, names: Collection[str]) -> Draw:
        b = state["b"]
        draw = {name: state[name] for name in (*_EFFECT_PRIORS, "mu")} | self._sampler.prior.record(state)
        draw |= {"y": self._sampler.loadings(state), "x": state["x"] * b, "b": b.astype(np.int8)}
        draw |= {"alpha": state["alpha"].astype(np.float32), "beta": state["beta"].astype(np.float32)}
        draw |= {"n_features": np.array(b.sum(), np.int16), "fitted_probit": mean_utilities(draw, *self._probes)}
        for name in {"ideal", "position"} & set(names):
            spans = self._axes.spells if name == "position" else None
            reference = self._axes.rollcalls[:, : self._axis_count]
            if not self._sampler.factors:
                reference = np.ones_like(reference)
            aligned = aligned_features(self._votes, draw["y"][:, b], draw["x"][:, b], reference, spans)
            draw[name] = aligned.astype(np.float32)
        if {"log_lik", "classified", "vote"} & set(names):
            cells = self._sampler.log_probabilities(state, sweep)
            draw["log_lik"] = np.array(cells.sum(dtype=float))
            wrong = np.count_nonzero(cells < np.float32(np.log(0.5)))
            draw["classified"] = np.array(1 - wrong / self._votes.cast.sum())
            if "vote" in names:
                draw["vote"] = cells[self._votes.signs != 0]
        return draw

    def datasets(self) -> dict[str, xr.Dataset]:
        votes, members, coords = self._votes, self._members, self.coords()
        cells = np.flatnonzero(votes.signs)
        member, rollcall = (index.astype(np.int32) for index in votes.pair(cells))
        yea = (votes.signs[cells] > 0).astype(np.int8)
        observed = {"vote": ("cast", yea), "member_index": ("cast", member), "rollcall_index": ("cast", rollcall)}
        constant = {
            "votes_cast": ("member", votes.cast),
            "predecessor": ("member", self._parent),
            "yeas": ("rollcall", np.bincount(rollcall[yea == 1], minlength=votes.rollcalls)),
            "nays": ("rollcall", np.bincount(rollcall[yea == 0], minlength=votes.rollcalls)),
        }
        for name, column in {"name": "name", "party": "party", "district": self._district}.items():
            if column in members:
                constant[name] = ("member", members[column].to_numpy(str))
        constant |= {name: ("member", members[name].to_numpy()) for name in ("lon", "lat") if name in members}
        if self._side is not None:
            constant["anchor"] = ("member", self._side)
        if self._prior_name in OVER_TIME:
            sizes = [own.stop - own.start for own, _ in self._axes.spells]
            constant["spell"] = ("member", np.repeat(np.arange(len(sizes)), sizes))
        labels = {name: coords[name] for name in ("member", "legislator", "year", "rollcall", "rollcall_year")}
        return {"observed_data": xr.Dataset(observed), "constant_data": xr.Dataset(constant, labels)}

    @staticmethod
    def notes(run: xr.DataTree, variables: Collection[str]) -> list[str]:
        if {"y", "x"} & set(variables or run["posterior"]):
            return ["y and x rotate freely, so their means and R-hat say nothing. Use the table `ideal_points`."]
        return []

    @staticmethod
    def gallery(run: xr.DataTree, outlines: Any) -> Gallery:
        from raysampler.models.rollcall.figures import gallery  # chains need no matplotlib

        return gallery(run, outlines)

    def observed(self) -> pd.DataFrame:
        cells = np.flatnonzero(self._votes.signs)
        year = self._votes.member_year[self._votes.pair(cells)[0]]
        group = pd.Categorical.from_codes(year, pd.Index(self._design.years.astype(str))).remove_unused_categories()
        return pd.DataFrame({"value": (self._votes.signs[cells] > 0).astype(float), "group": group})

    def replicate(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        y, x, alpha = (np.asarray(draw[name]) for name in ("y", "x", "alpha"))
        beta = np.asarray(draw["beta"]) if self._design.member_effects else np.zeros(len(y), np.float32)
        years = self._votes.by_year()
        means = np.concatenate([(x[j] @ y[i].T + alpha[j, None] + beta[i])[signs != 0] for i, j, signs in years])
        return (means + rng.standard_normal(len(means), np.float32) > 0).astype(float)

    def draw_prior(self, rng: np.random.Generator) -> Draw:
        """Under the triangular constraint a year's feature is reflected, not redrawn, to make its sign right."""
        state, votes = self._sampler.draw_prior(rng), self._votes
        for i in self._design.pinned:
            t, k = votes.member_year[i], self._design.positive[i]
            state["y"][votes.member_year == t, k] *= np.sign(state["y"][i, k])
        return self.record(state, Sweep(0, 0, 0), [name for name in self.variables() if name != "vote"])

    def folds(self, scheme: str | None, count: int, rng: np.random.Generator, share: float | None) -> Iterator[Fold]:
        votes, tables = self._votes, self.inputs.tables
        for cells in withheld_cells(votes, scheme, count, rng, share):
            rows, (member, rollcall) = as_absences(tables["votes"], self._members, votes, cells), votes.pair(cells)
            model = self.from_inputs(Inputs(self.inputs.settings, {**tables, "votes": rows}))
            withheld = self._members[["legislator", "year"]].iloc[member].reset_index(drop=True)
            withheld["rollcall"], withheld["actual"] = self._rollcalls[rollcall], (votes.signs[cells] > 0).astype(float)
            withheld["baseline"] = yea_shares(model._votes)[rollcall]
            yield Fold(model, withheld, self.replicate_needs, partial(yea_probabilities, member, rollcall), binary=True)

    @classmethod
    def simulate(cls, rng: np.random.Generator, **sizes: int) -> Simulation:
        """The run file allows more features than the data have. `ideal` is the truth to compare with the draws."""
        members = simulation.seat_members(rng, sizes["seats"], sizes["years"])
        truth = simulation.draw_truth(rng, members, sizes["rollcalls"], sizes["features"])
        values = {str(name): variable.to_numpy() for name, variable in truth.items()}
        votes, covariates = simulation.cast_votes(rng, members, values), ["party"]
        model = cls(votes=votes, members=members, covariates=covariates, features=min(2 * sizes["features"] + 2, 200))
        spare = model._design.features - sizes["features"]
        truth = truth.pad(feature=(0, spare), constant_values=0)
        reference = model._axes.rollcalls[:, : model._axis_count]
        truth["ideal"] = ("member", "axis"), aligned_features(model._votes, values["y"], values["x"], reference)
        truth["fitted_probit"] = "probe", mean_utilities(values, *model._probes)
        truth["n_features"], truth["b"] = sizes["features"], ("feature", np.repeat([1, 0], [sizes["features"], spare]))
        labels = {name: value for name, value in model.coords().items() if name not in ("cast", "covariate")}
        return Simulation(model.inputs, truth.assign_coords(labels))

    @classmethod
    def calibration_case(cls, rng: np.random.Generator) -> tuple[Self, Draw]:
        """Four years of few votes, tight priors and every move taken often, so that b, signs and the lag mix."""
        members = simulation.seat_members(rng, 5, 4)
        priors = {name: {"shape": 4, "rate": 4} for name in ("lambda_alpha", "lambda_beta")}
        priors |= {"sigma2_eta": {"shape": 4, "scale": 1}}
        keys = {"members": members, "covariates": ["party"], "features": 2, "atoms": 3}
        keys["priors"] = {**priors, "first_variance": 0.5, "atom_sd": 0.5, "mu_sd": 0.5}
        blank = {"y": np.zeros((20, 1)), "x": np.zeros((16, 1)), "alpha": np.zeros(16), "beta": np.zeros(20)}
        state = cls(votes=simulation.cast_votes(rng, members, blank), **keys)._sampler.draw_prior(rng)
        model = cls(votes=simulation.cast_votes(rng, members, {**state, "y": state["y"] * state["b"]}), **keys)
        model._sampler.structure_period = model._sampler.switch_period = 1
        if model._sampler.joint:
            model._sampler.joint.path = 1.2  # so few votes would otherwise take no joint step
        model._sampler.jump_period = 50
        model._also_judged = ("ar", "sigma2_eta")
        names = [name for name, variable in model.variables().items() if variable.identified and not variable.optional]
        draw = model.record(state, Sweep(0, 0, 0), names)
        return model, {name: draw[name] for name in {*names, *model.replicate_needs} - {"classified"}}
