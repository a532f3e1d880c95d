"""Result tables of a forecast."""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.figures.draws import estimate, opened, settings_of
from raysampler.contract.capabilities import ResultTable
from raysampler.errors import InputError
from raysampler.models.polls.derived import as_draws, national_support, summarised
from raysampler.models.polls.settings import Allocation
from raysampler.models.polls.simulated import Outcomes, has_support

Level = Annotated[float, "The probability that an interval holds."]

_COLUMNS = ["share", "lower", "upper", "win_probability"]
_HEADLINE_ROWS = 15
_CLOSEST = 12
_MOST_CELLS = 2_000_000  # in the table of outcomes


def result_tables(run: xr.DataTree) -> dict[str, ResultTable]:
    constants = run["constant_data"]
    tables = {"headline": headline_table, "forecast": forecast_table}
    tables |= {"seats": seats_table} if "seats" in constants or "party" in constants.coords else {}
    tables |= {"coalitions": coalitions_table} if "party" in constants.coords else {}
    tables |= {"outcomes": outcomes_table, "support": support_table}
    return tables | ({"house_effects": house_table} if "house_effect" in run["posterior"] else {})


def _of_outcomes(make: Callable[[Outcomes, float], pd.DataFrame]) -> ResultTable:
    """Gives a table the options that all forecasts share."""

    def table(
        run: xr.DataTree,
        *,
        level: Level = 0.9,
        polling_error: Annotated[
            float | None, "The polling error's sd on the 0-1 scale, in place of the run's."
        ] = None,
        threshold: Annotated[float | None, "The share that wins a unit, or that a party needs for seats."] = None,
        given: Annotated[dict[str, str] | None, "Suppose these units' winners, as in FL=trump,OH=clinton."] = None,
        seats: Annotated[int | None, "The number of seats of a single series."] = None,
        allocation: Annotated[Allocation | None, "winner, dhondt or sainte_lague."] = None,
        first_divisor: Annotated[float | None, "Sainte-Laguë's first divisor, such as 1.2."] = None,
        coalitions: Annotated[dict[str, Any] | None, "Groups of parties, as in left=A+B,right=C+D."] = None,
    ) -> pd.DataFrame:
        rules: dict[str, Any] = {"threshold": threshold, "allocation": allocation, "first_divisor": first_divisor}
        outcomes = Outcomes(run, polling_error=polling_error, given=given, seats=seats, coalitions=coalitions, **rules)
        return make(outcomes, level)

    table.__doc__ = make.__doc__
    return table


def overview(outcomes: Outcomes, level: float) -> pd.DataFrame:
    """A row for each quantity, the most telling first, with its mean, interval and the probability of an event."""
    result, rules, seats, rows = summarised(outcomes, level), outcomes.rules, outcomes.seats, {}

    def seats_row(members: list[int], mean: float | None = None) -> list[Any]:
        assert seats is not None
        won = seats[:, members].sum(1)
        bounds = np.quantile(won, [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf")
        return [won.mean() if mean is None else mean, *bounds, "majority", outcomes.majority(members).mean()]

    def share_row(part: xr.Dataset, prefix: str, event: str, chance: str) -> list[Any]:
        return [*(part[prefix + name].item() for name in _COLUMNS[:3]), event, part[chance].item()]

    if not rules.several:
        if seats is not None:
            rows["seats"] = seats_row([0], result["expected_seats"].item())
        if outcomes.settings.get("weight"):
            rows["national share"] = share_row(result, "national_", "win", "national_win_probability")
        for at in np.argsort(np.abs(result["share"].to_numpy() - rules.threshold), kind="stable"):
            name = f"share in {outcomes.units[at]}" if len(outcomes.units) > 1 else "share"
            rows[name] = share_row(result.isel(unit=at), "", "win", "win_probability")
    else:
        for name, members in rules.coalitions.items():
            row = share_row(result.sel(coalition=name), "coalition_", "majority", "coalition_majority_probability")
            rows |= (
                {f"share of coalition {name}": row}
                if seats is None
                else {f"seats of coalition {name}": seats_row(members)}
            )
        largest = np.argsort(-result["national_share"].to_numpy()[:-1], kind="stable")
        for at in largest:
            part, event = result.isel(party=at), ("largest party", "national_win_probability")
            if rules.threshold and part["national_share"] < 3 * rules.threshold:
                event = (f"{100 * rules.threshold:g}% or more", "threshold_probability")
            rows[f"share of {outcomes.parties[at]}"] = share_row(part, "national_", *event)
        rows |= {f"seats of {outcomes.parties[at]}": seats_row([at]) for at in largest if seats is not None}
    columns = ["mean", "lower", "upper", "event", "probability"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="quantity"), columns)


def _leading(outcomes: Outcomes, level: float) -> pd.DataFrame:
    table = overview(outcomes, level)
    return table.drop(table.index[table.index.str.startswith("share in ")][_CLOSEST:])


def headline(run: xr.DataTree) -> pd.DataFrame:
    """The forecast for the seats, the nation and the closest units, or for the coalitions and the largest parties."""
    if not has_support(run):
        return pd.DataFrame()
    outcomes = Outcomes(run)
    table = _leading(outcomes, 0.9).head(_HEADLINE_ROWS).rename(columns={"lower": "5%", "upper": "95%"})
    if not outcomes.rules.several:
        table = table.drop(columns="event").rename(columns={"probability": "win probability"})
    return table.rename_axis(f"forecast for {outcomes.day}")


@_of_outcomes
def headline_table(outcomes: Outcomes, level: float) -> pd.DataFrame:
    """The seats, the nation and the closest units, or the coalitions and parties, each with an event's probability."""
    table = _leading(outcomes, level)
    if outcomes.given:
        table.loc["the conditions", ["event", "probability"]] = "all hold", outcomes.given_probability
    return table.reset_index()


@_of_outcomes
def forecast_table(outcomes: Outcomes, level: float) -> pd.DataFrame:
    """Each unit's forecast share on the last day, with its interval and chance of a win, polling error included."""
    result = summarised(outcomes, level)
    further = ["tipping_probability", "threshold_probability", *["expected_seats"] * (len(outcomes.units) == 1)]
    table = result[[*_COLUMNS, *(name for name in further if name in result)]]
    return table.to_dataframe([dim for dim in ("unit", "party") if dim in table.dims]).reset_index()


@_of_outcomes
def seats_table(outcomes: Outcomes, level: float) -> pd.DataFrame:
    """The probability of each number of seats, and of at least that many."""
    if outcomes.seats is None:
        raise InputError("The run has no seats. For a single series, give `seats` and `allocation` here.")
    chance = summarised(outcomes, level)["seats_probability"]
    at_least = chance.copy(data=chance.to_numpy()[..., ::-1].cumsum(-1)[..., ::-1].clip(max=1))
    return xr.Dataset({"probability": chance, "at_least": at_least}).to_dataframe(chance.dims).reset_index()


@_of_outcomes
def coalitions_table(outcomes: Outcomes, level: float) -> pd.DataFrame:
    """Each coalition's share with its interval, its chance of a majority, and any expected seats."""
    if not outcomes.rules.coalitions:
        raise InputError("The run has no coalitions. Give them here as `coalitions`, such as left=A+B,right=C+D.")
    result = summarised(outcomes, level)
    table = result[[name for name in result if str(name).startswith("coalition_")]].to_dataframe()
    return table.rename(columns=lambda name: name.removeprefix("coalition_")).reset_index()


@_of_outcomes
def outcomes_table(outcomes: Outcomes, level: float) -> pd.DataFrame:
    """Joint draws of the outcome, polling error included: a row a draw, with the shares and any seats."""
    draws = as_draws(outcomes)
    count = min(draws.sizes["outcome"], max(_MOST_CELLS // draws["share"][0].size, 1))
    draws = draws.isel(outcome=np.sort(np.random.default_rng(0).permutation(draws.sizes["outcome"])[:count]))
    several = len(outcomes.units) > 1
    columns: dict[str, np.ndarray] = {}
    for party in outcomes.parties if outcomes.rules.several else [None]:
        own, of = (draws, "") if party is None else (draws.sel(party=party), f" of {party}")
        columns |= {f"seats{of}": own["seats"].to_numpy()} if "seats" in own else {}
        columns[f"{'national ' * several}share{of}"] = own["national_share"].to_numpy()
        by_unit = zip(outcomes.units, own["share"].to_numpy().T, strict=True)
        columns |= {f"share{of} in {unit}": share for unit, share in by_unit if several}
    columns |= {"tipping point": draws["tipping_point"].to_numpy()} if "tipping_point" in draws else {}
    return pd.DataFrame(columns).rename_axis("outcome").reset_index()


def support_table(run: xr.DataTree, *, level: Level = 0.9) -> pd.DataFrame:
    """Daily support in each unit and any nation, as a median with its interval. It leaves out the polling error."""
    run = opened(run, "polls", "support")
    support, settings = run["posterior"].dataset["support"], settings_of(run)
    tables = [_estimates(support, level)]
    if settings.get("weight") and support.sizes["unit"] > 1:
        tables.append(_estimates(national_support(run), level).assign(unit=settings.get("national", "national")))
    return pd.concat(tables, ignore_index=True)


def house_table(run: xr.DataTree, *, level: Level = 0.9) -> pd.DataFrame:
    """Each pollster's lean as a median with its interval, on the 0-1 scale, and its number of polls."""
    run = opened(run, "polls", "house_effect")
    table = _estimates(run["posterior"].dataset["house_effect"], level)
    return table.assign(polls=table["pollster"].map(run["observed_data"]["poll_pollster"].to_series().value_counts()))


def _estimates(draws: xr.DataArray, level: float) -> pd.DataFrame:
    found = estimate(draws, level)[["centre", "lower", "upper"]].rename(centre="median")
    return found.to_dataframe(found["median"].dims).reset_index()
