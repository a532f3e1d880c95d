"""The scores that reconstructions are judged by: RE, CE and r.

RE is 1 less the squared error over that of the calibration years' mean, the `baseline`. CE puts the scored years' own
mean in its place, so it is never higher. r is the correlation. Each site's means are its own.
"""

from typing import Any

import numpy as np
import pandas as pd

from raysampler.models.barcast.rivals import RIVALS
from raysampler.readers import ReadOptions, read_table

NEGATIVE_CE = "the reconstruction does worse than those years' own mean would"


def scores(rows: pd.DataFrame, method: str = "predicted") -> dict[str, float]:
    """From the columns site, actual, baseline and `method`. A score that the rows cannot give is NaN."""
    actual, guess = (rows[name] - rows[name].groupby(rows.site).transform("mean") for name in ("actual", method))
    error, spread = ((rows.actual - rows[method]) ** 2).sum(), (actual**2).sum()
    return {
        "n": len(rows),
        "RE": 1 - _ratio(error, ((rows.actual - rows.baseline) ** 2).sum()),
        "CE": 1 - _ratio(error, spread),
        "r": _ratio((actual * guess).sum(), np.sqrt(spread * (guess**2).sum())),
    }


def by_site(rows: pd.DataFrame) -> pd.DataFrame:
    """The model's scores, and the CE of any rivals."""
    rivals = [name for name in RIVALS if name in rows]
    table = {
        site: scores(own) | {f"CE_{name}": scores(own, name)["CE"] for name in rivals}
        for site, own in rows.groupby("site", sort=False)
    }
    return pd.DataFrame(
        table.values(), pd.Index(table, name="site"), ["n", "RE", "CE", "r", *map("CE_{}".format, rivals)]
    )


def overall(rows: pd.DataFrame) -> pd.DataFrame:
    methods = {"model": "predicted", **{name: name for name in RIVALS if name in rows}}
    return pd.DataFrame([scores(rows, column) for column in methods.values()], pd.Index(methods, name="method"))


def own_scores(predictions: pd.DataFrame) -> dict[str, pd.DataFrame]:
    table = overall(predictions)
    warning = f" Warning: CE is negative, so {NEGATIVE_CE}." * bool(table.CE["model"] < 0)
    return {f"Skill over all sites.{warning}": table, "Skill by site.": by_site(predictions)}


def read_predictions(source: Any) -> pd.DataFrame:
    """The table that `validate --predictions` writes, as far as the scores need it."""
    numbers = ["actual", "predicted", "baseline"]
    table = read_table(source, "predictions", ReadOptions(), ["site", *numbers])
    columns = {name: table.parsed(name) for name in (*numbers, *filter(table.has, RIVALS))}
    return pd.DataFrame({"site": table.labels("site"), **columns}).dropna()


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom > 1e-12 * abs(top) else np.nan
