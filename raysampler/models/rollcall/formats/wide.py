"""Tables of votes with a column for each roll call, or for each legislator."""

import re
from collections import Counter
from collections.abc import Callable, Collection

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
_MEASURE = re.compile(
    r"(^|_)(bill|act|amendment|motion|passage|resolution|cloture|veto|nomination|treaty)($|_)|impeach"
)
_OUTCOME = re.compile(r"result|outcome|passed|majority|(total_)?(yeas|nays|ayes|noes)|total")
_OF_VOTES_ALONE = frozenset({"yea", "aye", "nay", "present", "absent", "not voting", "nv"})


def from_wide(table: Table, known: Callable[[str], Collection[str]]) -> Table:
    """A row for each cell. `known` gives the ids that other tables list for "legislator" or "rollcall"."""
    by_rollcall = table.has("rollcall") or table.has("rollnumber")
    if by_rollcall and table.has("legislator"):
        table.require("vote")
    unnamed_rows = not by_rollcall and not table.has("legislator")
    described = any(map(table.has, _OF_MEMBERS))
    if not by_rollcall:
        table = table.renamed({"legislator": ["id", "", "name"]})
        table.require("legislator")
    spare = [at for at, column in enumerate(table.names) if column and header_key(column) not in KEYS]
    across = "legislator" if by_rollcall else "rollcall"
    positions = _vote_columns(table, spare, (*table.options.data_columns, *known(across)), by_rollcall)
    if not positions:
        table.require("vote")
    names = [table.names[table.position(table.names[position])] for position in positions]
    if unnamed_rows and not described:
        _check_rows_are_people(table, names)
    if not by_rollcall:
        codes, people = table.spellings("legislator")
        for code in [code for code, label in enumerate(people) if _OUTCOME.fullmatch(header_key(label))][:1]:
            problem = f"'{people[code]}' would be a legislator, but looks like a row of results."
            raise table.error(int(np.argmax(codes == code)), f"{problem} Remove the row, or give the full name.")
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


def _vote_columns(table: Table, spare: list[int], confirmed: Collection[str], by_rollcall: bool) -> list[int]:
    """The columns that hold votes. One that stands apart from the rest, in its codes or its name, is refused."""
    stated = set(map(id_key, table.options.vote_codes or ()))
    names = {at: header_key(table.names[at]) for at in spare}
    spare = [at for at in spare if not is_among(names[at], table.options.ignore_columns)]
    keys = {at: set(map(id_key, table.spellings(at)[1])) - MISSING for at in spare}
    described = {at for at in spare if names[at] in _OF_MEMBERS or _DESCRIPTION.fullmatch(names[at])}
    kinds: dict[int, str] = {}
    for at in spare:
        if is_among(names[at], confirmed):
            kinds[at] = "stated"
        elif at not in described:
            digits = any(key in CAST_CODES or key == "-1" for key in keys[at])
            words = any(key in WORDS or key in stated for key in keys[at])
            kinds[at] = "digits" if digits else "words" if words else "other" if keys[at] else "empty"
    shapes = {at: re.sub(r"\d+", "#", names[at]) for at in kinds}
    coded = [at for at, kind in kinds.items() if kind != "other"]
    if not coded:
        return []
    shape, alike = Counter(shapes[at] for at in coded).most_common(1)[0]
    is_series = "#" in shape and alike >= max(3, 0.75 * len(coded))
    series = [at for at in kinds if is_series and shapes[at] == shape]
    usual = Counter(kinds[at] for at in coded if kinds[at] != "stated").most_common(1) or [("stated", 0)]
    uses = Counter(key for at in coded for key in keys[at])
    for at in coded:
        if kinds[at] in ("stated", "empty") or (is_series and shapes[at] == shape):
            continue
        own = {key for key in keys[at] if uses[key] == 1 and key not in stated}
        vouched = (not own and _is_surely_votes(keys[at])) or _MEASURE.search(names[at])
        odd_name = is_series and "#" not in shapes[at] and not (vouched or series[0] < at < series[-1])
        flag = own == {"0"} and keys[at] == {"0", "1"} and uses["6"] > 1
        foreign = len(coded) > 4 and (flag or len(own - {*WORDS}) > 3 or len(own - {*WORDS, *CAST_CODES}) > 1)
        odd_codes = {kinds[at], usual[0][0]} == {"digits", "words"} and shapes[at] != shape and not stated
        if odd_name or odd_codes or foreign:
            name, unlike = table.names[at], "named" if odd_name else "coded"
            problem = f"'{name}' could hold votes, but is not {unlike} as the other columns of votes are."
            raise InputError(f"{table.origin}: {problem} {choosing_columns(name, 'holds votes')}")

    def votes_all_the_same(at: int) -> bool:
        """A roll call may be named Age, and a justice Day."""
        if names[at] in _OF_MEMBERS or not keys[at] <= {*uses, *WORDS}:
            return False
        if by_rollcall:
            return names[at] == "day" and (_is_surely_votes(keys[at]) or not keys[at] <= set("123456789"))
        return _is_surely_votes(keys[at])

    return sorted({*coded, *series, *filter(votes_all_the_same, described)})


def _is_surely_votes(keys: set[str]) -> bool:
    """A trait may be written 1 and 0, or yes and no, but not yea and nay, or 1 and 6."""
    return bool(keys & _OF_VOTES_ALONE) or ({"1", "6"} <= keys and not {"2", "3"} & keys)
