"""An election's rules: those of the run file, with any that a forecast replaces."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from raysampler.errors import InputError, suggest
from raysampler.models.polls.settings import MOST_SEATS, OTHER
from raysampler.readers.ids import locate

ALLOCATIONS = ("winner", "dhondt", "sainte_lague")


class Rules(NamedTuple):
    """With two sides `threshold` is the share that wins a unit; with several, the national share needed for seats."""

    contenders: list[str]  # the two sides, or the parties without the remainder
    several: bool
    threshold: float
    seats: np.ndarray | None  # (unit,)
    allocation: str
    first_divisor: float
    coalitions: dict[str, list[int]]


def rules_of(settings: Mapping[str, Any], units: int, seats: np.ndarray | None, **given: Any) -> Rules:
    """From a run's settings and its units' seats. `total_seats` and the run file's keys replace them unless None."""
    keys = {**settings, **{key: value for key, value in given.items() if value is not None}}
    support = keys.get("support", "support")
    several = not isinstance(support, str)
    contenders = list(support) if several else [support, keys.get("opponent") or OTHER]
    if (total := keys.get("total_seats")) is not None:
        if units > 1 or not 1 <= total <= MOST_SEATS:
            raise InputError(
                f"`seats` is for a single series, from 1 to {MOST_SEATS:,}. Units have theirs in a column."
            )
        seats = np.array([total])
    allocation = keys.get("allocation")
    if allocation is None and several and seats is not None:
        raise InputError(
            f"Say how the parties' votes become seats: set `allocation` to one of {', '.join(ALLOCATIONS)}."
        )
    if allocation not in (None, *ALLOCATIONS):
        raise InputError(f"There is no allocation '{allocation}'. {suggest(str(allocation), ALLOCATIONS)}")
    if allocation and seats is None:
        raise InputError("`allocation` needs `seats`. Give them, or remove it.")
    divisor = keys.get("first_divisor", 1.0) if allocation == "sainte_lague" or not given.get("allocation") else 1.0
    if (given.get("first_divisor") or divisor) != 1 and not (allocation == "sainte_lague" and 1 <= divisor < 3):
        raise InputError('`first_divisor` is at least 1 and below 3, and needs allocation = "sainte_lague".')
    threshold = keys.get("threshold", 0.0 if several else 0.5)
    if not (0 <= threshold < 1 and (several or threshold > 0)):
        raise InputError("threshold is on the 0-1 scale: write 0.04 for 4%.")
    if not several and allocation not in (None, "winner") and threshold != 0.5:
        raise InputError("With two sides `threshold` is the share that wins a unit. Remove it, or list the parties.")
    if keys.get("coalitions") and not several:
        raise InputError("`coalitions` needs several parties. List them in `support`.")
    coalitions = {name: _members(name, named, contenders) for name, named in (keys.get("coalitions") or {}).items()}
    return Rules(contenders, several, threshold, seats, allocation or "winner", divisor, coalitions)


def _members(coalition: str, named: str | Sequence[str], parties: list[str]) -> list[int]:
    """One name that is no party's may join several with +."""
    names = [named] if isinstance(named, str) else list(named)
    if len(names) == 1 and locate(names, parties)[0] < 0:
        names = [name.strip() for name in names[0].split("+")]
    found = locate(names, parties)
    for name in np.array(names or [""], object)[found < 0 if names else [True]]:
        raise InputError(f"The coalition '{coalition}' has no such party as '{name}'. {suggest(name, parties)}")
    return sorted(set(found.tolist()))
