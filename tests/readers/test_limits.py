import gzip
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from raysampler.errors import InputError
from raysampler.models.rollcall.formats.votes import read_votes
from raysampler.readers import ReadOptions, limits

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
from raysampler.errors import InputError
from raysampler.readers import ReadOptions, read_graph
for path in sys.argv[1:]:
    try:
        print(len(read_graph(path, "adjacency", ReadOptions())), "areas")
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_oversized_input_is_refused_under_a_2_gb_cap(save):
    with zipfile.ZipFile(book := save(b"", "bomb.xlsx"), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(40_000_000))
    with (hollow := save(b"", "hollow.csv")).open("wb") as file:
        file.truncate(1_500_000_000)
    block = pa.table({"a": np.zeros(1_000_000, np.int8), "b": np.zeros(1_000_000, np.int8)})
    with parquet.ParquetWriter(rows := save(b"", "rows.parquet"), block.schema) as writer:
        for _ in range(70):
            writer.write_table(block)
    oversized = [
        save(gzip.compress(b"1,2\n" * 2_500_000) * 1000, "ten_gigabytes.csv.gz"),
        book,
        hollow,
        rows,
        save("4000000000\n1 0\n", "a.graph"),
        save("0 4000000000 areas ID\n1 2 1\n", "a.gwt"),
        save("a," * 3_000_000 + "\n", "line.csv"),
        save("a," * 40_000 + "\n" + "1\n" * 40_000, "square.csv"),
    ]
    paths = [*oversized, save("from,to\n1,2\n", "small.csv")]
    done = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert ["is too large" in line for line in done.stdout.splitlines()] == [True] * len(oversized) + [False]
    assert done.stdout.endswith("2 areas\n")


def test_votes_that_can_be_read_but_not_matched_in_the_free_memory_are_refused(monkeypatch):
    rows = np.arange(400_000)
    votes = pd.DataFrame({"legislator": rows % 400, "year": 2005, "rollcall": rows // 400, "vote": "yea"})
    monkeypatch.setattr(limits, "free_memory", lambda: 35_000_000)
    with pytest.raises(InputError, match="votes is too large"):
        read_votes(votes, "votes", ReadOptions())
