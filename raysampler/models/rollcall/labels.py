"""Names for members that a reader can follow."""

import numpy as np
import pandas as pd

UNDATED = 0
"""The year of votes that have none."""


def readable_members(members: pd.DataFrame) -> np.ndarray | None:
    """Such as "PELOSI (D) 2021", with the id added where two would be alike. None if ids and years say as much."""
    dated = (members["year"] != UNDATED).any()
    if dated and "name" not in members:
        return None
    ids, blank = members["legislator"].astype(str), pd.Series("", members.index)
    name, party = members.get("name", blank).astype(str), members.get("party", blank).astype(str)
    name = name.mask(name == "", ids)
    rest = (" (" + party + ")").mask(party == "", "") + (" " + members["year"].astype(str) if dated else "")
    return (name.mask((name + rest).duplicated(keep=False), name + " #" + ids) + rest).to_numpy(str)
