"""Whatever happens to a file's bytes, reading it ends in a result or in an InputError."""

import gzip
import json
import os
import random
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from raysampler.errors import InputError
from raysampler.models.barcast.formats.records import read_records
from raysampler.models.rollcall.formats.members import read_members
from raysampler.models.rollcall.formats.votes import read_votes
from raysampler.readers import read_graph, read_table, read_text
from tests.readers import writers
from tests.readers.test_graphs import IDS, MATRIX, ROWS, squares
from tests.readers.test_records import DAYS, monthly
from tests.readers.test_stat_files import FRAME as R_FRAME
from tests.readers.test_stat_files import ROLLCALL
from tests.readers.test_votes import MEMBERS, ROLLCALLS, as_ord
from tests.readers.writers import PLAIN

TRIALS = int(os.environ.get("RAYSAMPLER_DAMAGE_TRIALS", 60))
TABLE = 'area,day,mass,n\n"A, north",2008-06-05,1.5,3\n01001,25/06/2008,"1,200.5",4\nNA,5 Jun 2008,-2e3,5\n'
VOTES = "congress,chamber,rollnumber,icpsr,cast_code\n110,House,1,101,1\n110,House,1,102,6\n110,House,3,99910,9\n"
DEBRIS = [*(bytes([byte]) for byte in b"\0\n\r\t \"',;|.-%#(){09eX\xe9\xff"), b"NA", b"9" * 25, "²٣".encode(), b"\n\n"]


def table(path):
    read = read_table(path, "table", PLAIN, ["area"])
    for method in (read.labels, read.numbers, read.integers, read.dates):
        for column in read.columns:
            with suppress(InputError):
                method(column)


def graph(path):
    with suppress(InputError):
        read_graph(path, "adjacency", PLAIN)
    ids = IDS[1:3] if path.suffix == ".geojson" else IDS
    matrix = read_graph(path, "adjacency", ROWS, ids).matrix().toarray()
    assert (matrix == matrix.T).all() and not matrix.diagonal().any()


def records(path):
    assert np.isfinite(read_records(path, "proxies", PLAIN.model_copy(update={"months": (6,)})).numbers("value")).all()


def chamber(path):
    """The damaged file takes its place in Voteview's triple."""
    sources = {"votes.csv": VOTES, "members.csv": MEMBERS, "rollcalls.csv": ROLLCALLS}
    for name, text in sources.items():
        if name != path.name:
            path.with_name(name).write_text(text, encoding="utf-8")
    votes, members, rollcalls = map(path.with_name, sources)
    if path.name not in sources:
        votes, members = path, path if path.suffix == ".ord" else members
    read_members(members, "members", PLAIN, read_votes(votes, "votes", PLAIN, rollcalls, members))


FRAME = pd.DataFrame({"area": ["A", "B"], "mass": [1.5, 2]})
NEIGHBOURS = tuple(map(writers.r_bytes, ([2], [1, 3], [2], [0])))
SAMPLES = {
    "table.csv": (table, TABLE),
    "table.txt": (table, TABLE.replace(",", "\t").encode("utf-16")),
    "table.csv.gz": (table, gzip.compress(TABLE.encode(), mtime=0)),
    "table.parquet": (table, FRAME.to_parquet()),
    "table.xlsx": (table, writers.workbook(Data=[FRAME.columns, *FRAME.to_numpy()])),
    "table.dta": (table, writers.stata(FRAME)),
    "table.rda": (table, writers.rda(x=R_FRAME)),
    "table.json": (table, '[["area","mass"],["A","1.5"],["B",null]]'),
    "noted.csv": (table, "# Missing value: -9\narea,lon,n\n,deg W,count\nA,5,2\nB,-9,3\n\nSource: a survey\n"),
    "a.rds": (graph, writers.rds(writers.r_bytes(NEIGHBOURS, class_=writers.r_bytes(["nb"])))),
    "a.mtx": (graph, "%%MatrixMarket matrix coordinate real symmetric\n4 4 2\n2 1 1\n3 2 .5\n"),
    "months.csv": (records, "Year,May,Jun,Jul,J-D\n1900,1,2,3,***\n1901,2,3,4,5\n"),
    "ages.csv": (records, "age_b2k,A,numsamples\n100,0.5,3\n99,0.7,4\n"),
    "votes.rda": (lambda path: read_votes(path, "votes", PLAIN), writers.rda(x=ROLLCALL)),
    "run.toml": (read_text, '[model]\nkind = "é"\n'),
    "a.gal": (graph, writers.gal(IDS, MATRIX)),
    "a.gwt": (graph, writers.gwt(IDS, MATRIX)),
    "inla": (graph, writers.inla(IDS, MATRIX)),
    "winbugs": (graph, writers.winbugs(IDS, MATRIX)),
    "edges.csv": (graph, writers.edge_list(IDS, MATRIX)),
    "matrix.csv": (graph, writers.labelled_matrix(IDS, MATRIX)),
    "census.txt": (graph, writers.census_2010(IDS, MATRIX)),
    "census2023.txt": (graph, writers.census_2023(IDS, MATRIX)),
    "a.geojson": (graph, json.dumps(squares()).replace('"0', '"0100')),
    "a.crn": (records, writers.tucson("ABC", 1895, range(900, 925), [5] * 25)),
    "long.csv": (records, "site,lon,lat,year,value,sample_depth\nA,1,2,1900,0.5,3\nA,1,2,1901,0.7,\n"),
    "wide.csv": (records, "year;A;B\n1900;0,5;\n1901;1,5;2\n"),
    "grid.nc": (records, bytes(monthly(DAYS, units="days since 1950-01-01").to_netcdf(engine="scipy"))),
    "votes.csv": (chamber, VOTES),
    "members.csv": (chamber, MEMBERS),
    "rollcalls.csv": (chamber, ROLLCALLS),
    "votes.ord": (chamber, as_ord([[1, 6, 9]] * 4)),
    "votes_wide.csv": (chamber, "legislator,year,1,2\n101,2007,yea,nay\n102,2007,,yea\n"),
}


def damage(content, rng):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(content) + 1)
        before, after = content[:start], content[start:]
        lines = content.split(b"\n")
        content = rng.choice(
            [
                before,
                after,
                before + after[rng.randint(1, 12) :],
                before + rng.choice(DEBRIS) + after,
                before + rng.choice(DEBRIS) + after[1:],
                before + rng.randbytes(1) + after[1:],
                b"\n".join(rng.choices(lines, k=len(lines))),
            ]
        )
    return content


@pytest.mark.parametrize("name", SAMPLES)
def test_damage_ends_in_a_result_or_one_message(save, name):
    read, content = SAMPLES[name]
    content = content if isinstance(content, bytes) else content.encode()
    read(save(content, name))
    refused = 0
    for trial in range(TRIALS):
        damaged = damage(content, random.Random(f"{name} {trial}"))
        try:
            read(save(damaged, name))
        except InputError as error:
            assert len(str(error)) < 1000
            refused += 1
        except Exception as error:
            error.add_note(f"trial {trial}: {damaged[:600]!r}")
            raise
    assert refused
