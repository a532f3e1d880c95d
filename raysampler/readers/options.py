"""What a user may state about their files, where the files themselves leave it open."""

from collections.abc import Collection
from functools import lru_cache
from typing import Annotated, Literal

from pydantic import Field, field_validator

from raysampler.readers.ids import header_key
from raysampler.settings import Section


class ReadOptions(Section):
    """The run file's [model.reading] table."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    missing: tuple[float | str, ...] | dict[str, tuple[float | str, ...]] = ()
    genuine: tuple[float, ...] = ()
    sheet: str | dict[str, str] | None = None
    graph_ids: Literal["rows", "numbers"] | tuple[int | str, ...] | None = None
    graph_subset: bool = False
    outline_id: str | None = None
    contiguity: Literal["queen", "rook"] = "queen"
    snap: Annotated[float, Field(ge=0)] | None = None
    value_labels: bool = True
    data_columns: tuple[str, ...] = ()
    ignore_columns: tuple[str, ...] = ()
    present: int | None = None
    variable: str | None = None
    months: Annotated[tuple[Annotated[int, Field(ge=1, le=12)], ...], Field(min_length=1)] | None = None
    vote_codes: dict[str, Literal["yea", "nay", "present", "absent", "skip"]] | None = None

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, encoding: str | None) -> str | None:
        try:
            if encoding is not None:
                b" ".decode(encoding, "ignore")
        except (LookupError, ValueError):
            raise ValueError(f"'{encoding}' is not a text encoding. Try utf-8, cp1252, cp1250 or shift_jis.") from None
        return encoding


def stating(setting: str) -> str:
    """The end of a message whose cure is an option."""
    return f"set {setting} under [model.reading]"


def choosing_columns(name: str, role: str) -> str:
    """The cure for a wide table's column whose role is in doubt."""
    ignoring = stating(f'ignore_columns = ["{name}"]')
    return f'To leave it out, {ignoring}; if it {role} like the others, data_columns = ["{name}"].'


def is_among(column: str, stated: Collection[str]) -> bool:
    return header_key(column) in _header_keys(tuple(stated))


@lru_cache(maxsize=8)
def _header_keys(names: tuple[str, ...]) -> frozenset[str]:
    return frozenset(map(header_key, names))
