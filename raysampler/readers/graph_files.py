"""The text formats of GeoDa and spdep (GAL, GWT), INLA, WinBUGS and Matrix Market."""

import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from raysampler.errors import InputError
from raysampler.readers.files import File
from raysampler.readers.ids import counted, id_key
from raysampler.readers.layout import looks_numeric
from raysampler.readers.limits import MAX_NODES, check_cells, check_count, check_memory, decoding
from raysampler.readers.links import Links, numbered

Line = tuple[int, list[str]]

# A flag, the number of nodes, the map's file and the variable that holds the ids. Only the number is always there.
_HEADER = re.compile(r"(?:[01] (?=[0-9]+(?: |$)))?([0-9]{1,30})(?: (.*[^\d\s.].*))?")
_MAP_FILE = re.compile(r"""\.(shp|dbf|gpkg|(geo)?json|csv)["']?$""", re.IGNORECASE)
_NO_VARIABLE = frozenset({"unknown", "na", "none", "poly_id"})  # what writers put when the ids are row numbers
_VECTOR = r"\b{}\s*(?:=|<-)\s*(?:c\s*\(([^()]*)\)|(\d+L?))"


def read_graph_file(file: File) -> Links | None:
    """The file's links, or None if it is in none of these formats."""
    if file.head().lstrip().lower().startswith("%%matrixmarket") or file.suffix == ".mtx":
        return _read_matrix_market(file)
    head = re.sub(r"(?m)(^|\s)#.*", "", file.head()).strip()
    if re.search(r"^list\s*\(|\b(adj|num)\s*(=|<-)\s*c\s*\(", head):
        return _read_winbugs(file)
    opening = " ".join(head.partition("\n")[0].split())
    header = _HEADER.fullmatch(opening)
    described = header and opening.startswith(("0 ", "1 ")) and len(opening.split()) > 3
    usual = opening.isdigit() or described
    if file.suffix not in (".gal", ".gwt", ".kwt", ".graph") and not (usual and file.suffix not in (".csv", ".tsv")):
        return None
    check_memory(file.origin, 30 * len(file.utf8))
    numbered_lines = enumerate(file.utf8.decode().split("\n"), start=1)
    lines = [(number, words) for number, line in numbered_lines if (words := line.partition("#")[0].split())]
    if (
        not header
        and (counts := re.findall(r"(?<!\S)[1-9][0-9]{0,8}(?!\S)", opening))
        and _MAP_FILE.search(opening.split()[0])
    ):
        header = _HEADER.fullmatch(counts[0])  # the map's file comes first
    if not header or int(header[1]) == 0:
        raise InputError(f"{file.origin} starts with '{opening[:40]}'. A graph file starts with its number of nodes.")
    size = int(header[1])
    check_count(file.origin, size, MAX_NODES, "nodes")
    weighted = file.suffix in (".gwt", ".kwt") or (
        file.suffix not in (".gal", ".graph") and any(len(words) == 3 and words[1] != "1" for _, words in lines[1:])
        and all(len(words) == 3 for _, words in lines[1:])
    )  # fmt: skip
    links = _read_gwt(file.origin, lines[1:], size) if weighted else _read_lists(file, lines[1:], size)
    variable = (header[2] or "unknown").split()[-1]
    links.named = variable.lower() not in _NO_VARIABLE and not _MAP_FILE.search(variable)
    if links.named:
        links.notes.append(f"its ids are those of the variable '{variable[:40]}'")
    return links


def _read_matrix_market(file: File) -> Links:
    from scipy.io import mminfo, mmread

    # SciPy's parser is strict about spaces and line ends, and trusts the sizes that the file declares.
    check_memory(file.origin, 30 * len(file.utf8))
    lines = [" ".join(line.split()).encode() for line in file.fixed_lines() if line.strip()]
    text = b"\n".join([*lines[:1], *(line for line in lines[1:] if not line.startswith((b"%", b"#"))), b""])
    with decoding(file.origin, "a Matrix Market file"):
        rows, columns, entries, *_ = mminfo(io.BytesIO(text))
        check_count(file.origin, max(rows, columns), MAX_NODES, "nodes")
        check_cells(file.origin, 3 * entries)
        if rows != columns or rows == 0:
            raise InputError(f"{file.origin} is a {rows} by {columns} Matrix Market matrix. Give a square one.")
        matrix = sparse.coo_array(mmread(io.BytesIO(text)))
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{file.origin} holds NaN or infinity. Give 1 for neighbours and 0 for other pairs.")
    first, second = matrix.nonzero()
    links = Links(file.origin, "a Matrix Market file", numbered(rows), first, second, named=False)
    return links.weighted_by(matrix.data)


def _read_lists(file: File, lines: list[Line], size: int) -> Links:
    """GAL and INLA both give a node, its count of neighbours and the neighbours. GAL breaks the line in between."""
    is_gal = file.suffix == ".gal" or (file.suffix != ".graph" and all(len(words) == 2 for _, words in lines[:1]))
    entries: dict[str, list[str]] = {}
    words: list[str] = []
    for index, (number, more) in enumerate(lines):
        if len(entries) == size:
            if is_gal or more[0] in {str(size), str(size + 1)} - set(entries):
                raise InputError(
                    f"{file.origin}, line {number}: the graph goes on after the {counted(size, 'node')} that its "
                    "first line declares. Correct that count."
                )
            links = Links.from_lists(file.origin, "an INLA graph", list(entries), entries.values())
            return replace(links, notes=[f"{counted(len(lines) - index, 'line')} after the graph skipped"])
        words += more
        if len(words) < 2:
            continue
        node = words[0][:40]
        if not re.fullmatch("[0-9]{1,9}", words[1]) or len(words) > 2 + int(words[1]):
            raise InputError(
                f"{file.origin}, line {number}: the neighbours of node '{node}' do not agree with their count, "
                f"'{words[1][:20]}'. Correct this entry or the one before it."
            )
        if len(words) == 2 + int(words[1]):
            if words[0] in entries:
                raise InputError(f"{file.origin}, line {number}: node {node} has a second entry. Keep one of them.")
            entries[words[0]], words = words[2:], []
    if len(entries) < size:
        raise InputError(
            f"{file.origin} declares {counted(size, 'node')}, but ends after {len(entries):,}. "
            "Correct the count, or fetch the whole file."
        )
    return Links.from_lists(file.origin, "a GAL file" if is_gal else "an INLA graph", list(entries), entries.values())


def _read_gwt(origin: str, lines: list[Line], size: int) -> Links:
    for number, words in lines:
        if len(words) != 3 or not looks_numeric(words[2]):
            raise InputError(f"{origin}, line {number}: a link should be two ids and a number. Correct the line.")
    codes, labels = pd.factorize(np.array([word for _, words in lines for word in words[:2]], dtype=object))
    if not 0 < len(labels) <= size:
        raise InputError(f"{origin} declares {counted(size, 'node')}, but links {len(labels):,}. Correct the file.")
    weights = np.array([id_key(words[2]) for _, words in lines], dtype=object)
    notes, linked = ["every link counts alike: the weights are not used"], np.ones(len(lines), bool)
    if set(weights) == {"0", "1"}:  # among other numbers, 0 may be the distance between two points at one place
        linked = weights == "1"
        notes = [f"{counted(np.sum(~linked), 'line')} of weight 0 skipped"]
    ends = codes[::2][linked], codes[1::2][linked]
    links = Links(origin, "a GWT file", labels, *ends, complete=False, size=size, notes=notes)
    if len(set(weights[linked])) > 1:
        links.refuse_full("Keep only the lines of neighbours.", above=5)
    return links


def _read_winbugs(file: File) -> Links:
    check_memory(file.origin, 30 * len(file.utf8))
    text = re.sub(r"(?m)#.*", "", file.utf8.decode())

    def vector(name: str) -> np.ndarray:
        found = re.search(_VECTOR.format(name), text)
        if found is None:
            raise InputError(f"{file.origin} has no complete '{name} = c(...)'. A WinBUGS graph needs adj and num.")
        values: list[int] = []
        for item in filter(None, map(str.strip, (found[1] or found[2] or "").split(","))):
            if not re.fullmatch(r"[0-9]{1,9}(L|\.0*)?|[0-9]\.[0-9]{1,9}[eE]\+0[0-8]", item):
                raise InputError(f"{file.origin}: '{item[:20]}' in {name} is not a whole number. Correct it.")
            values.append(int(float(item.rstrip("L"))))
        return np.array(values, dtype=np.int64)

    counts, neighbours = vector("num"), vector("adj")
    check_count(file.origin, len(counts), MAX_NODES, "nodes")
    if counts.sum() != len(neighbours) or len(counts) == 0:
        raise InputError(
            f"{file.origin}: num adds up to {counts.sum():,}, but adj has {len(neighbours):,} entries. "
            "Export the graph again."
        )
    if (outside := (neighbours < 1) | (neighbours > len(counts))).any():
        raise InputError(
            f"{file.origin}: adj names node {neighbours[outside][0]}, but num gives nodes 1 to {len(counts)}. "
            "Export the graph again."
        )
    first = np.repeat(np.arange(len(counts)), counts)
    notes = ["every link counts alike: the weights are not used"] if re.search(r"\bweights\b", text) else []
    return Links(file.origin, "a WinBUGS list", numbered(len(counts)), first, neighbours - 1, named=False, notes=notes)
