"""Shares calls of a Python function, whose work releases the GIL, among a chain's threads."""

from collections.abc import Callable
from typing import Any

from raysampler.contract.model import Sweep


def map_on_threads(sweep: Sweep, work: Callable[[int], Any], count: int) -> list[Any]:
    """The list of `work(i)`, computed on the chain's threads."""
    if sweep.threads == 1:
        return [work(i) for i in range(count)]
    results = [None] * count

    def fill(first: int, stop: int) -> None:
        results[first:stop] = map(work, range(first, stop))

    sweep.share(fill, count)
    return results
