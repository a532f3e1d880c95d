"""The options that tables and the report share. Chains import this, so it needs neither Dask nor Matplotlib."""

from typing import Annotated, Any

Level = Annotated[float, "The probability of the intervals."]
WeightsOption = Annotated[Any, "A table of the area column and each area's size, such as its hectares."]
WeightOption = Annotated[str | None, "Its column of sizes, if that is not `weight`."]
ByOption = Annotated[str | None, "area, region, all, or a column of `groups` or `weights`."]
GroupsOption = Annotated[Any, "A table of the area column and `group`, or the column in `by`."]
UnitsOption = Annotated[list[str] | None, "For the axes, such as Mg/ha: one, or one for each outcome."]
TotalUnitsOption = Annotated[list[str] | None, "The same for totals, such as Mg."]
