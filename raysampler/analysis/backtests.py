"""A forecast as it would have stood on each of some past days, refitted on what was known by then."""

import datetime
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from raysampler.analysis.fitting import check_place, convergence_columns, fit, resample, with_small_variables
from raysampler.analysis.tables import as_text
from raysampler.contract.capabilities import Backtests, require
from raysampler.engine.origin import for_workers
from raysampler.engine.runfile import read_run_file
from raysampler.engine.sampling import Sampling
from raysampler.engine.tasks import FailedTask, try_tasks
from raysampler.errors import InputError, suggest
from raysampler.settings import parse

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 4


@dataclass(frozen=True, repr=False)
class Backtest:
    """The `forecasts` by `as_of` and `quantity`, and how each day's fit converged, with its `cautions`, in `fits`.

    `failures` gives the reason for each day whose fit failed.
    """

    forecasts: pd.DataFrame
    fits: pd.DataFrame
    failures: dict[datetime.date, str]

    def __repr__(self) -> str:
        leading = self.forecasts.set_index("quantity").loc[self._quantities(None)]
        total = self.forecasts["quantity"].nunique()
        lines = [f"The first {min(_SHOWN, total)} of {total:,} quantities, with 90% intervals.", as_text(leading)]
        if len(late := self.fits[~self.fits["converged"]]):
            lines.append(
                f"{len(late)} of {len(self.fits)} fits did not converge (worst R-hat {late['r_hat'].max():.3f}, "
                f"bulk ESS {late['ess_bulk'].min():,.0f}). Give more draws."
            )
        lines += [f"Caution, as of {day:%Y-%m-%d}: {text}" for day, text in self.fits["cautions"].items() if text]
        return "\n".join([*lines, *(f"The fit as of {day} failed: {why}" for day, why in self.failures.items())])

    def plot(self, quantities: Iterable[str] | None = None) -> "Figure":
        """How each quantity's forecast moved, beside its event's probability. The default is the leading few."""
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        from raysampler.analysis.figures import style

        names = self._quantities(quantities)
        figure, axes = style.panels(2 * len(names), 2, 2.0, sharex=True)
        for name, left, right in zip(names, axes[::2], axes[1::2], strict=True):
            own = self.forecasts[self.forecasts["quantity"] == name]
            left.fill_between(own["as_of"], own["lower"], own["upper"], color=style.BLUE, alpha=0.2, linewidth=0)
            left.vlines(own["as_of"], own["lower"], own["upper"], color=style.BLUE, alpha=0.3)
            left.plot(own["as_of"], own["mean"], "o-", color=style.BLUE, markersize=4)
            style.title(left, style.plain(name))
            for colour, (event, days) in zip(style.COLOURS[1:], own.groupby("event"), strict=False):
                right.plot(days["as_of"], 100 * days["probability"], "o-", color=colour, markersize=4, label=event)
            right.set_ylim(-4, 104)
            style.title(right, f"probability (%): {style.plain(', or '.join(own['event'].unique()), 50)}")
            if own["event"].nunique() > 1:
                right.legend(frameon=False, fontsize="small")
        ticks = AutoDateLocator(minticks=2, maxticks=6)
        axes[0].xaxis.set(major_locator=ticks, major_formatter=ConciseDateFormatter(ticks))
        figure.supxlabel("the day on which the forecast is made", fontsize="medium")
        return style.captioned(figure, "Means and 90% intervals, each fitted to what was known on its day.")

    def _quantities(self, chosen: Iterable[str] | None) -> list[str]:
        latest = self.forecasts.loc[self.forecasts["as_of"] == self.forecasts["as_of"].max(), "quantity"].tolist()
        names = [chosen] if isinstance(chosen, str) else list(chosen or latest[:_SHOWN])
        for name in (name for name in names if name not in latest):
            raise InputError(f"The backtest has no quantity '{name}'. {suggest(name, latest)}")
        return names


def backtest(
    model: Any,
    days: Iterable[Any],
    *,
    ray: bool = True,
    address: str | None = None,
    progress: Callable[[str], object] | None = None,
    **sampling: Any,
) -> Backtest:
    """Refit a model or a run file as of each of the `days`, side by side. Further keywords are those of [sampling]."""
    check_place(ray, address)
    dates = sorted({_day(day) for day in ([days] if isinstance(days, str | datetime.date) else days)})
    if not dates:
        raise InputError("A backtest needs at least one day, such as 2016-10-01.")
    if isinstance(model, str | Path):
        run_file = read_run_file(model)
        settings, model = resample(run_file.sampling, sampling), run_file.model()
    else:
        settings = parse(Sampling, sampling, "sampling")
    require(model, "backtests", Backtests)
    tasks = [(for_workers(model.as_of(day)), settings) for day in dates]
    tables, fits, failed = {}, {}, {}
    for position, result in try_tasks(_fit_day, tasks, ray=ray, address=address):
        if isinstance(result, FailedTask):
            failed[dates[position]] = result
        else:
            tables[pd.Timestamp(dates[position])], fits[pd.Timestamp(dates[position])] = result
        if progress:
            progress(f"Fitted {len(tables)} of {len(dates)} days.")
    if not tables:
        raise failed[dates[0]].error
    return Backtest(
        pd.concat(dict(sorted(tables.items())), names=["as_of"]).reset_index(),
        pd.DataFrame.from_dict(fits, orient="index").sort_index().rename_axis("as_of"),
        {day: str(why) for day, why in sorted(failed.items())},
    )


def _fit_day(model: Any, sampling: Sampling) -> tuple[pd.DataFrame, dict[str, Any]]:
    usual = [name for name, one in model.variables().items() if one.group == "posterior" and not one.optional]
    posterior, verdict = fit(model, sampling, with_small_variables(model, getattr(model, "outlook_needs", usual)))
    table, cautions = model.outlook(posterior)
    return table, convergence_columns(verdict) | {"cautions": " ".join(cautions)}


def _day(given: Any) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(given).strip()[:10])
    except ValueError:
        raise InputError(f"'{given}' is not a date. Write it as year-month-day, such as 2016-10-01.") from None
