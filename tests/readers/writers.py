"""Small writers of the formats that are read, and the settings of the property tests."""

import io

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, settings

from raysampler.readers import ReadOptions

PLAIN = ReadOptions()


def seeded(examples):
    return settings(
        max_examples=examples, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
    )


def pairs_of(graph):
    return {frozenset((graph.ids[a], graph.ids[b])) for a, b in zip(*graph.pairs(), strict=True)}


def gal(ids, matrix):
    entries = (f"{ids[i]} {row.sum()}\n{' '.join(np.array(ids)[row])}\n" for i, row in enumerate(matrix))
    return f"0 {len(ids)} areas CODE\n" + "".join(entries)


def gwt(ids, matrix):
    return f"0 {len(ids)} areas CODE\n" + "".join(f"{ids[i]} {ids[j]} 2.5\n" for i, j in np.argwhere(matrix))


def inla(ids, matrix, start=1):
    rows = ([i + start, row.sum(), *(np.flatnonzero(row) + start)] for i, row in enumerate(matrix))
    return f"{len(ids)}\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows)


def winbugs(ids, matrix):
    counts, neighbours = (", ".join(map(str, v)) for v in (matrix.sum(axis=1), np.nonzero(matrix)[1] + 1))
    return f"list(num = c({counts}),\nadj = c(\n{neighbours}\n),\nsumNumNeigh = {matrix.sum()})"


def edge_list(ids, matrix):
    return "from,to\n" + "".join(f"{ids[i]},{ids[j]}\n" for i, j in np.argwhere(np.triu(matrix)))


def labelled_matrix(ids, matrix):
    """With the columns in another order than the rows."""
    return pd.DataFrame(matrix.astype(int), ids, ids).iloc[:, ::-1].to_csv()


def census_2010(ids, matrix):
    lines = []
    for i, row in enumerate(matrix | np.eye(len(ids), dtype=bool)):
        for k, j in enumerate(np.flatnonzero(row)):
            county = "\t" if k else f'"Place {i}, XX"\t{ids[i]}'
            lines.append(f'{county}\t"Place {j}, XX"\t{ids[j]}\n')
    return "".join(lines)


def census_2023(ids, matrix):
    links = np.argwhere(matrix | np.eye(len(ids), dtype=bool))
    lines = (f"Place {i}, XX|{ids[i]}|Place {j}, XX|{ids[j]}\n" for i, j in links)
    return "County Name|County GEOID|Neighbor Name|Neighbor GEOID\n" + "".join(lines)


def tucson(site, first, indices, depths, position="+4530-07315", kind="", padded=True):
    """A chronology with its three header lines. The indices are in thousandths."""
    lines = [f"{site:6} 1 A WOOD", f"{site:6} 2 {'QUEBEC       PINE':31}0120M  {position}", f"{site:6} 3 A COLLECTOR"]
    cells = {first + k: f"{index:4}{depth:3}" for k, (index, depth) in enumerate(zip(indices, depths, strict=True))}
    for decade in range(first - first % 10, first + len(indices), 10):
        start = max(decade, first)
        years = range(decade if padded else start, decade + 10)
        head = site.ljust(6)[: 10 - max(len(str(start)), 4)] + f"{start:4}"
        lines.append(head + "".join(cells.get(year, "9990  0") for year in years) + (kind and f"  {kind}"))
    return "\n".join(lines) + "\n"


def ord_line(congress, legislator, state, district, party, name, codes):
    return f"{congress:3}{legislator:5}{state:2}{district:2}{'STATE':8}{party:3}01{name:11}{''.join(map(str, codes))}\n"


def stata(frame):
    content = io.BytesIO()
    frame.to_stata(content, write_index=False, version=118, time_stamp=pd.Timestamp("2020-01-01"))
    return content.getvalue()


def workbook(**sheets):
    import openpyxl

    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    book.save(content)
    return content.getvalue()


def r_bytes(value, **attributes):
    """A list (of such bytes), or a vector of text, integers or floats, in R's serialisation. Dots in names are __."""
    kind = 19 if isinstance(value, tuple) else {"U": 16, "O": 16, "i": 13}.get(np.asarray(value).dtype.kind, 14)
    if kind == 19:
        body = b"".join(value)
    elif kind == 16:
        body = b"".join(map(_r_text, value))
    else:
        body = np.asarray(value, ">i4" if kind == 13 else ">f8").tobytes()
    named = {name.replace("__", ".").rstrip("_"): each for name, each in attributes.items()}
    return _integers(kind | 512 * bool(named), len(value)) + body + (_r_pairs(named) if named else b"")


def r_list(kind=None, **parts):
    extra = {"class_": r_bytes([kind])} if kind else {}
    return r_bytes(tuple(parts.values()), names=r_bytes([name.replace("__", ".") for name in parts]), **extra)


def r_sequence(count):
    """1:count, which R saves as three numbers."""
    about = _integers(2, 1) + _r_text("compact_intseq") + _integers(254)
    return _integers(238) + about + r_bytes([float(count), 1.0, 1.0]) + _integers(254)


def r_call(function, argument):
    """A promise to call a function, which R would keep on first use."""
    return _integers(5, 251, 6, 1) + _r_text(function) + _integers(2) + r_bytes([argument]) + _integers(254)


def rds(value):
    return b"X\n" + _integers(2, 0x40300, 0x20300) + value


def rda(**objects):
    return b"RDX2\n" + rds(_r_pairs(objects))


def _r_pairs(named):
    return b"".join(_integers(2 | 1024, 1) + _r_text(name) + each for name, each in named.items()) + _integers(254)


def _r_text(text):
    return _integers(9, -1) if text is None else _integers(9 | 8 << 12, len(text.encode())) + text.encode()


def _integers(*values):
    return np.array(values, ">i4").tobytes()
