"""Turns the clean tables into sites, records and the arrays that the samplers read."""

import numpy as np
import pandas as pd

from raysampler.models.barcast.kernels.evidence import Records
from raysampler.models.barcast.places import grid_cells, named
from raysampler.models.barcast.settings import Settings
from raysampler.readers import id_order

INSTRUMENTAL = "instrumental"


class Design:
    """Stored sites are in the user's order. The samplers have their own, which no name or order of rows affects.

    `sites` has site, lon, lat, role and area_weight; `series` a row for each instrumental or proxy record.
    `order` lists the stored sites in the samplers' order, and `rank` is its inverse. Each row of `records` has its
    series as `record`, the years that it averages as `span`, and its `source_row` in the two tables end to end.
    """

    def __init__(self, tables: dict[str, pd.DataFrame], years: range, settings: Settings) -> None:
        self.years, self.located = np.array(years), "lon" in tables["proxies"]
        types = tables["proxies"].proxy_type.unique().astype(object)
        self.types = list(types[id_order(types)])
        kind = 1 + pd.Index(self.types).get_indexer(tables["proxies"].proxy_type)
        rows = pd.concat([tables[INSTRUMENTAL].assign(kind=0), tables["proxies"].assign(kind=kind)], ignore_index=True)
        if not self.located:
            rows[["lon", "lat"]] = 0.0
        rows["record"] = rows.groupby(["site", "kind"], sort=False).ngroup()
        self.series = rows.drop_duplicates("record")[["site", "kind", "lon", "lat"]].reset_index(drop=True)
        self.sites = _gather_sites(self.series, tables.get("targets"), settings)
        self.series["at"] = self.find(self.series)

        rows = rows.sort_values("year", kind="stable")  # sums over a record then run in one order
        by_record, scaled = rows.groupby("record").value, (self.series.kind > 0) & settings.standardize
        self.series["centre"] = by_record.mean().where(scaled, 0.0)
        self.series["scale"] = by_record.std().where(scaled, 1.0)
        record, year, kind = rows.record.to_numpy(), rows.year.to_numpy() - years[0], rows.kind.to_numpy(np.int64)
        value = (rows.value.to_numpy() - self.series.centre.to_numpy()[record]) / self.series.scale.to_numpy()[record]
        if settings.prewhiten:
            value = np.where(kind > 0, _prewhiten(value, record, year), value)
        weight = rows.sample_depth.fillna(1.0).to_numpy() if "sample_depth" in rows else np.ones(len(rows))

        at, first_year = self.series["at"].to_numpy()[record], np.full(len(self.sites), len(years))
        np.minimum.at(first_year, at, year)
        self.order = np.lexsort((self.sites.lat, self.sites.lon, first_year))
        self.rank = np.argsort(self.order)
        self.places = self.sites[["lon", "lat"]].to_numpy()[self.order]
        site = self.rank[at]
        by_year = np.lexsort((value, weight, kind, site, year))
        columns = [column[by_year] for column in (year, site, kind, weight, value)]
        self.records = Records(len(years), int(site.max()) + 1, 1 + len(self.types), *columns)
        self.record, self.source_row = record[by_year], rows.index.to_numpy()[by_year]
        self.span = rows.span.fillna(1).to_numpy(np.int64)[by_year] if "span" in rows else np.ones(len(rows), np.int64)

    def find(self, table: pd.DataFrame) -> np.ndarray:
        """The stored site of each row's lon and lat."""
        return _places(self.sites).get_indexer(_places(table)) if self.located else np.zeros(len(table), np.int64)

    def observations(self) -> pd.DataFrame:
        """The rows of `records` under the user's labels, with values as fitted."""
        records = self.records
        return pd.DataFrame(
            {
                "group": np.array([INSTRUMENTAL, *self.types], dtype=object)[records.kind],
                "record": self.series.site.to_numpy()[self.record],
                "site": self.sites.site.to_numpy()[self.order[records.site]],
                "year": self.years[records.year],
                "weight": records.weight,
                "value": records.value,
            }
        )


def _prewhiten(value: np.ndarray, record: np.ndarray, year: np.ndarray) -> np.ndarray:
    """The unit-variance innovations of each standardised record's own AR(1). A year after a gap stays as it is."""
    before = pd.Series(value, [record, year]).reindex(pd.MultiIndex.from_arrays([record, year - 1])).to_numpy()
    lagged, squares = (np.bincount(record, np.nan_to_num(value * other)) for other in (before, value))
    rho = np.divide(lagged, squares, out=np.zeros_like(lagged), where=squares > 0)[record]
    return np.where(np.isnan(before), value, (value - rho * before) / np.sqrt(1 - rho**2))


def _places(table: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(table[["lon", "lat"]])


def _gather_sites(series: pd.DataFrame, targets: pd.DataFrame | None, settings: Settings) -> pd.DataFrame:
    parts = [series[["site", "lon", "lat"]].assign(role=np.where(series.kind == 0, INSTRUMENTAL, "proxy"))]
    if targets is not None:
        parts.append(targets.assign(role="target"))
    if settings.grid is not None:
        parts.append(named(grid_cells(settings.grid, series[["lon", "lat"]].to_numpy())).assign(role="grid"))
    every = pd.concat(parts)
    sites = every.drop_duplicates(["lon", "lat"], ignore_index=True)
    while (repeated := sites.site.duplicated()).any():  # one name for two places
        sites = sites.assign(site=sites.site.mask(repeated, sites.site + " (" + sites.role + ")"))
    averaged = every[every.role == "grid"] if settings.grid else every[every.role != "proxy"]
    return sites.assign(area_weight=np.cos(np.radians(sites.lat)) * _places(sites).isin(_places(averaged)))
