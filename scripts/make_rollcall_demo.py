"""Make the roll-call demo's tables from R's pscl package.   usage: python scripts/make_rollcall_demo.py"""

import io
import subprocess
from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).parents[1] / "raysampler" / "models" / "rollcall" / "demo"
EXPORT = """
data(s109, package = "pscl")
who <- s109$legis.data[c(row(s109$votes)), ]
call <- s109$vote.data[c(col(s109$votes)), ]
at <- match(who$state, state.abb)
write.csv(data.frame(
    legislator = who$icpsrLegis, name = rownames(s109$votes)[c(row(s109$votes))], party = who$party,
    district_id = who$state, lon = state.center$x[at], lat = state.center$y[at],
    year = format(call$date, "%Y"), number = call$number, code = c(s109$votes)), row.names = FALSE)
"""
VOTES = {1: "yea", 6: "nay", 7: "present", 9: "absent"}


def main() -> None:
    text = subprocess.run(["Rscript", "-e", EXPORT], capture_output=True, text=True, check=True).stdout
    cells = pd.read_csv(io.StringIO(text)).query("district_id != 'USA' and code != 0")
    cells["rollcall"] = cells["year"] * 1000 + cells["number"]
    cells["vote"] = [VOTES[code] for code in cells["code"]]
    cells["name"] = cells["name"].str.replace(r" \(.*", "", regex=True)
    cells["party"] = cells["party"].replace("Indep", "I")
    members = cells[["legislator", "year", "name", "party", "district_id", "lon", "lat"]].drop_duplicates()
    members.sort_values(["year", "district_id", "legislator"]).to_csv(FOLDER / "members.csv", index=False)
    votes = cells.pivot(index=["rollcall", "year"], columns="legislator", values="vote")
    votes.to_csv(FOLDER / "votes.csv", lineterminator="\n")


if __name__ == "__main__":
    main()
