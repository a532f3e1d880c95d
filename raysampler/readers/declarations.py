"""What a file says of its own columns: in a row of units, in notes round the table, or in its variables' labels."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from raysampler.readers.ids import header_key

_NUMBER = r"[-−]?\d+(?:\.\d+)?(?:e[+-]?\d+)?"
_CUSTOMARY = rf"(?=[-−]){_NUMBER}|9[9.]*9"
_END = r"""["']?(?![\w%]|\.\d| (?:rows?|cases|cells|of)\b)"""
_CODES = rf"""["']?({_CUSTOMARY}|[A-Za-z*/]{{1,4}}){_END}((?:(?:, ?|,? or |,? and )(?:{_CUSTOMARY}){_END})*)"""
_ABSENT = r"(?:missing(?:[ _-]*(?:values?|data))?|no[ _-]?data(?:[ _]value)?|fill[ _]?value)"
_UNKNOWN = r"not (?:available|applicable|measured|reported)|unknown|refused|don't know|suppressed"
_CODED = r"(?:is |are )?(?:coded|marked|flagged|indicated|denoted) (?:by|as|with)"
_NO_VALUE = (
    rf"{_ABSENT}(?:[ _](?:code|flag))?\s*(?:[:=,;\t]|(?:is |are )?(?:\w+ed (?:by|as|with)|set to)|is|are)\s*{_CODES}",
    rf"(?<![\w.-]){_CODES}\s*(?:=|means|denotes|indicates|marks)\s*(?:{_ABSENT}|{_UNKNOWN})",
    rf"(?:(?:missing|fill|no[ _-]?data)[ _]?(?:value(?: code)?|code)\s*[:=]|{_ABSENT} {_CODED})\s*({_NUMBER}){_END}()",
)
_VARIABLE = re.compile(r"##\s*(\S+)\s+(.+)")  # NOAA's templates describe each column on such a line


@dataclass(frozen=True)
class Declarations:
    """The mappings are by `header_key`. `codes` gives the number behind each label of a labelled column."""

    remarks: Sequence[str] = ()
    missing: Sequence[float | str] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    descriptions: Mapping[str, str] = field(default_factory=dict)
    codes: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    def renamed(self, old: str, new: str | None) -> Self:
        """What was said of one column, as said of another, or of none."""

        def moved(said: Mapping[str, Any]) -> dict[str, Any]:
            kept = {key: value for key, value in said.items() if key != header_key(old)}
            return kept | {header_key(new): said[key] for key in said.keys() - kept.keys() if new is not None}

        return replace(self, units=moved(self.units), descriptions=moved(self.descriptions), codes=moved(self.codes))


def from_remarks(lines: Sequence[str]) -> Declarations:
    """Any number but a negative or a run of nines must be called a code: "Missing values: 3" is a count."""
    remarks = [line.strip()[:500] for line in lines if line.strip()]
    found = (codes for line in remarks for form in _NO_VALUE for codes in re.findall(form, line, re.IGNORECASE))
    codes = [code.lower().replace("−", "-") for first, more in found for code in (first, *re.findall(_NUMBER, more))]
    missing = [float(code) if re.fullmatch(_NUMBER, code) else code for code in codes]
    described = filter(None, map(_VARIABLE.match, remarks))
    return Declarations(remarks, missing, descriptions={header_key(line[1]): line[2] for line in described})
