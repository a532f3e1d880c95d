"""Tables of votes with a column for each roll call, or for each legislator."""

import re
from collections import Counter

import numpy as np

from raysampler.errors import InputError
from raysampler.models.rollcall.formats.codes import WORDS
from raysampler.models.rollcall.formats.voteview import CAST_CODES
from raysampler.readers.ids import header_key, id_key, listed
from raysampler.readers.numbers import MISSING
from raysampler.readers.options import choosing_columns, is_among
from raysampler.readers.table import Table, categorical

KEYS = ("legislator", "rollcall", "year", "date", "congress", "rollnumber", "chamber")

_OF_MEMBERS = ("name", "party", "party_code", "state", "district", "district_id", "lon", "lat")
_DESCRIPTION = re.compile(
    r"(is_)?(session|term|time|month|day|gender|sex|(fe)?male|woman|age|race|incumbent|freshman|seniority|terms|tenure"
    r"|democrat(ic)?|dem|republican|rep|gop|majority|minority|government|opposition|coalition|leader|south|region|cd"
    r"|party_?(id|code)|icpsr_?state|state_(icpsr|code)|district_code|occupancy|last_means|result|outcome|passed"
    r"|unanimous|issue|topic|type|important|margin|total|sum|count|n|(n_?|total_)?(votes|yeas?|nays?|ayes|noes|yes|no)"
    r"|(yea|nay)_count|absent|present|abstain|abstentions|(maj|min)_?votes)"
)


def from_wide(table: Table) -> Table:
    """A row for each cell."""
    by_rollcall = table.has("rollcall") or table.has("rollnumber")
    if by_rollcall and table.has("legislator"):
        table.require("vote")
    unnamed_rows = not by_rollcall and not table.has("legislator")
    described = any(map(table.has, _OF_MEMBERS))
    if not by_rollcall:
        table = table.renamed({"legislator": ["id", "", "name"]})
        table.require("legislator")
    spare = [at for at, column in enumerate(table.names) if column and header_key(column) not in KEYS]
    positions = _vote_columns(table, spare)
    if not positions:
        table.require("vote")
    across = "legislator" if by_rollcall else "rollcall"
    names = [table.names[table.position(table.names[position])] for position in positions]
    if unnamed_rows and not described:
        _check_rows_are_people(table, names)
    table.note(f"read as one column a {across}: {listed(names, 12)}")
    if unread := sorted(set(spare) - set(positions)):
        table.note(f"not read as votes: {listed((table.names[position] for position in unread), 20)}")
    long = table.melted(positions, "vote")
    rows = np.tile(np.arange(len(table)), len(positions))
    columns = {key: table.categories(key).take(rows) for key in KEYS if table.has(key)}
    columns[across] = categorical(np.repeat(np.arange(len(names)), len(table)), names)
    return long.holding({**columns, "vote": long.cells[0]})


def _check_rows_are_people(table: Table, columns: list[str]) -> None:
    def numbered(names: list[str]) -> float:
        return float(np.mean([re.search(r"\d", name) is not None for name in names]))

    if numbered(columns) == 0 and numbered(list(table.factor("legislator")[1])) == 1:
        raise InputError(
            f"{table.origin}: its rows are numbered and its columns named ({listed(columns, 3)}), so the rows may be "
            "roll calls. To say which they are, name the column of their ids 'rollcall' or 'legislator'."
        )


def _vote_columns(table: Table, spare: list[int]) -> list[int]:
    """The columns that hold votes. One that stands apart from the rest, in its codes or its name, is refused."""
    options = table.options
    stated = set(map(id_key, options.vote_codes or ()))
    kinds: dict[int, str] = {}
    for position in spare:
        name = header_key(table.names[position])
        if is_among(name, options.data_columns):
            kinds[position] = "stated"
        elif not (is_among(name, options.ignore_columns) or name in _OF_MEMBERS or _DESCRIPTION.fullmatch(name)):
            keys = set(map(id_key, table.spellings(position)[1])) - MISSING
            digits = any(key in CAST_CODES or key == "-1" for key in keys)
            words = any(key in WORDS or key in stated for key in keys)
            kinds[position] = "digits" if digits else "words" if words else "other" if keys else "empty"
    shapes = {position: re.sub(r"\d+", "#", header_key(table.names[position])) for position in kinds}
    coded = [position for position, kind in kinds.items() if kind != "other"]
    if not coded:
        return []
    shape, alike = Counter(shapes[position] for position in coded).most_common(1)[0]
    is_series = "#" in shape and alike >= max(3, 0.75 * len(coded))
    usual = Counter(kinds[position] for position in coded).most_common(1)[0][0]
    for position in coded:
        odd_name = is_series and "#" not in shapes[position] and kinds[position] not in ("stated", "empty")
        odd_codes = {kinds[position], usual} == {"digits", "words"} and shapes[position] != shape
        if odd_name or (odd_codes and not stated):
            name, unlike = table.names[position], "named" if odd_name else "coded"
            problem = f"'{name}' could hold votes, but is not {unlike} as the other columns of votes are."
            raise InputError(f"{table.origin}: {problem} {choosing_columns(name, 'holds votes')}")
    return [
        position for position, kind in kinds.items() if kind != "other" or (is_series and shapes[position] == shape)
    ]
