"""R's .rds and .rda files. Only vectors and lists are taken from them: no function or promise is ever evaluated."""

import re
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from raysampler.errors import InputError, suggest
from raysampler.readers.files import File
from raysampler.readers.ids import as_label, header_key, listed
from raysampler.readers.limits import MAX_COLUMNS, MAX_NODES, check_cells, check_count, check_memory, decoding
from raysampler.readers.links import Links, numbered
from raysampler.readers.options import ReadOptions, stating

TABLES = ("data.frame", "matrix")
GRAPHS = ("nb", "listw", *TABLES)

_MAGIC = re.compile(rb"(RD[XAB][23]\r?\n)?([XB]\n(\0\0\0[\2\3]|[\2\3]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n)")
_BYTES_A_BYTE = 40  # the parser makes an object of every string
_LATIN1 = 1 << 2


@dataclass
class RValue:
    """A vector as an array with NaN or None for NA, or a list of values. Any other object has no `data`."""

    data: Any
    attributes: dict[str, "RValue"] = field(default_factory=dict)

    def attribute(self, name: str) -> Any:
        found = self.attributes.get(name)
        return () if found is None or found.data is None else found.data

    def is_a(self, *classes: str) -> bool:
        implicit = ["matrix"] * (len(self.attribute("dim")) == 2 and isinstance(self.data, np.ndarray))
        return any(name in classes for name in (*self.attribute("class"), *implicit))

    def items(self) -> dict[str, "RValue"]:
        return dict(zip(self.attribute("names"), self.data, strict=False)) if isinstance(self.data, list) else {}


def is_r_file(file: Any) -> bool:
    return isinstance(file, File) and _MAGIC.match(file.content) is not None


def read_r_object(
    file: File, name: str, options: ReadOptions, classes: Collection[str], wanted: Collection[str] = ()
) -> RValue:
    """The file's object of one of these classes: the one that is stated, is named for the key, or alone fits."""
    objects = _load(file)
    fitting = {title: value for title, value in objects.items() if value.is_a(*classes)}
    if not fitting:
        raise InputError(f"{file.origin} holds no R object of the class {' or '.join(classes)}. Save one with saveRDS.")
    stated = options.sheet.get(name) if isinstance(options.sheet, dict) else options.sheet
    if stated is not None and len(fitting) > 1 and stated not in fitting:
        raise InputError(f"{file.origin} has no suitable object '{stated}'. {suggest(stated, fitting)}")

    def fit(title: str) -> tuple[bool, bool, bool, int]:
        columns = set(map(header_key, fitting[title].items())) & set(map(header_key, wanted))
        return title == stated, title == name, not fitting[title].is_a(*TABLES), len(columns)

    best = [title for title in fitting if fit(title) == max(map(fit, fitting))]
    if len(best) > 1:
        cure = stating(f'sheet = {{ {name} = "..." }}')
        raise InputError(f"{file.origin}: the objects {listed(best)} all fit. To choose one, {cure}.")
    note = f"read as the R object '{best[0]}'" if best[0] else "read as an R object"
    file.notes[:] = dict.fromkeys([*file.notes, note])
    return fitting[best[0]]


def as_frame(value: RValue, origin: str) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """A data frame or matrix, with any names of its rows as the index, and its columns' value labels."""
    with decoding(origin, "an R table"):
        if not value.is_a("data.frame"):
            rows, columns = ([each.data for each in value.attribute("dimnames")] or [None, None])[:2]
            shape = [int(size) for size in value.attribute("dim")]
            _check_shape(origin, *shape)
            return pd.DataFrame(value.data.reshape(shape, order="F"), rows, columns), {}
        names = value.attribute("row.names")
        pairs = zip(value.attribute("names"), value.data, strict=True)
        plain = [(name, each) for name, each in pairs if isinstance(each.data, np.ndarray) and not each.is_a("matrix")]
        _check_shape(origin, max((len(each.data) for _, each in plain), default=0), len(plain))
        frame = pd.DataFrame({position: _column(each) for position, (_, each) in enumerate(plain)})
        frame.columns = [name for name, _ in plain]
        if len(names) == len(frame) and np.asarray(names).dtype == object:
            frame.index = names
        labelled = {name: each.attributes["labels"] for name, each in plain if "labels" in each.attributes}
        return frame, {
            name: dict(zip(each.data, each.attribute("names"), strict=True)) for name, each in labelled.items()
        }


def nb_links(value: RValue, origin: str) -> Links:
    """An spdep list of each region's neighbours by position, where a lone 0 means none."""
    with decoding(origin, "an spdep list of neighbours"):
        if value.is_a("listw"):
            value = value.items()["neighbours"]
        check_count(origin, len(value.data), MAX_NODES, "nodes")
        size, lists = len(value.data), [each.data[each.data != 0] for each in value.data]
        second = np.concatenate(lists)
        ids = value.attributes.get("region.id")
        labels = numbered(size) if ids is None else list(map(as_label, _column(ids)))
        if len(labels) != size or not np.isin(second, np.arange(1, size + 1)).all():
            raise InputError(f"{origin}: its neighbours or region.id do not fit its {size:,} regions. Make it again.")
    first = np.repeat(np.arange(size), list(map(len, lists)))
    named = labels not in (numbered(size, 0), numbered(size, 1))
    return Links(origin, "an spdep list of neighbours", labels, first, second.astype(np.int64) - 1, named=named)


def _check_shape(origin: str, rows: int, columns: int) -> None:
    check_count(origin, columns, MAX_COLUMNS, "columns")
    check_cells(origin, rows * max(columns, 1))


def _column(value: RValue) -> pd.Series:
    data = pd.Series(value.data)
    if value.is_a("factor"):
        return data.map(dict(enumerate(value.attribute("levels"), start=1))).astype(object)
    if value.is_a("Date"):
        return pd.to_datetime(np.floor(data), unit="D")
    if value.is_a("POSIXct"):
        zone = next(iter(value.attribute("tzone")), None) or "UTC"
        return pd.to_datetime(data, unit="s", utc=True).dt.tz_convert(zone).dt.tz_localize(None)
    if value.is_a("integer64"):
        whole = pd.Series(value.data.view(np.int64), dtype="Int64")
        return whole.mask(whole == np.iinfo(np.int64).min)
    if len(span := value.attribute("na_range")):
        data = data.mask(data.between(*span))
    return data.mask(data.isin(value.attribute("na_values"))) if "na_values" in value.attributes else data


def _load(file: File) -> dict[str, RValue]:
    """The objects by name. That of an .rds file has none."""
    try:
        from rdata.parser import parse_data
    except ImportError:
        raise InputError(f"{file.origin} is an R file. Install 'raysampler[stats]', or save it as CSV.") from None
    check_memory(file.origin, _BYTES_A_BYTE * len(file.content))
    with decoding(file.origin, "an R data file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = parse_data(file.content, expand_altrep=False)
        reader = _Reader(file.origin, file.encoding or parsed.extra.encoding or "utf-8")
        return (
            dict(reader.pairs(parsed.object)) if file.content.startswith(b"RD") else {"": reader.value(parsed.object)}
        )


@dataclass
class _Reader:
    """From the parser's nodes to values. It expands sequences such as 1:n itself, to count their cells first."""

    origin: str
    encoding: str
    cells: int = 0

    def pairs(self, node: Any) -> Iterator[tuple[str, RValue]]:
        while node is not None and node.info.type.name == "LIST":
            yield self.symbol(node.tag), self.value(node.value[0])
            node = node.value[1]

    def symbol(self, node: Any) -> str:
        return self.text((node.referenced_object or node).value) or ""

    def text(self, node: Any) -> str | None:
        if node.value is None or node.value.isascii():
            return None if node.value is None else node.value.decode()
        try:
            return node.value.decode("cp1252" if node.info.gp & _LATIN1 else "utf-8")
        except UnicodeError:
            return node.value.decode(self.encoding)

    def value(self, node: Any) -> RValue:
        kind = node.info.type.name
        data: Any = None
        if kind == "ALTREP":
            return RValue(self.expanded(*node.value[:2]), dict(self.pairs(node.value[2])))
        if kind in ("LGL", "INT", "REAL"):
            data = np.ma.filled(node.value.astype(np.float64), np.nan)
        elif kind == "STR":
            data = np.array([self.text(each) or None for each in node.value], dtype=object)
        elif kind == "VEC":
            data = [self.value(each) for each in node.value]
        return RValue(data, {} if data is None else dict(self.pairs(node.attributes)))

    def expanded(self, about: Any, state: Any) -> Any:
        form = self.symbol(about.value[0])
        if form in ("compact_intseq", "compact_realseq"):
            count, start, step = state.value
            self.cells += int(abs(count))
            check_cells(self.origin, self.cells)
            return start + step * np.arange(count)
        if form == "deferred_string":
            numbers = self.value(state.value[0]).data
            check_cells(self.origin, 5 * len(numbers))
            return np.array([None if np.isnan(number) else as_label(number) for number in numbers], dtype=object)
        if form.startswith("wrap_"):
            return self.value(state.value[0]).data
        raise InputError(f"{self.origin} holds a vector of the kind '{form[:40]}'. Save it with version = 2.")
