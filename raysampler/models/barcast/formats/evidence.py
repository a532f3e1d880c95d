"""What a column's values say for or against a role that its name suggests."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

FEW_ROWS = 6  # fewer values rule nothing out by their shape
UPPER, LOWER = {"upper", "upr", "high", "hi", "max"}, {"lower", "lwr", "low", "lo", "min"}
SEASONS = r"son|annual|ann|winter|win|spring|spr|summer|autumn|aut|fall"


@dataclass
class Candidate:
    """A column whose name has a word of some role. `rest` are its other words, and `words` all columns' names."""

    position: int
    words: dict[int, tuple[str, ...]]
    numbers: dict[int, np.ndarray]
    rest: tuple[str, ...] = ()

    @cached_property
    def values(self) -> np.ndarray:
        return self.numbers[self.position][~np.isnan(self.numbers[self.position])]

    def others(self) -> Iterator[np.ndarray]:
        return (values for at, values in self.numbers.items() if at != self.position)

    def beside(self, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both columns in the rows that they share."""
        own = self.numbers[self.position]
        shared = ~np.isnan(own + other)
        return own[shared], other[shared]

    def is_whole(self) -> bool:
        return bool((self.values % 1 == 0).all())

    def turns(self) -> int:
        moves = np.sign(np.diff(self.values))
        return int(np.count_nonzero(np.diff(moves[moves != 0])))

    def is_steady(self) -> bool:
        """Climate goes up and down from year to year. A count of samples, a row number or a depth hardly does."""
        return self.turns() <= (len(self.values) + 2) // 10

    def is_like_another(self) -> bool:
        """Whether another column has much the same level and spread, as a second record of one kind has."""

        def alike(other: np.ndarray) -> bool:
            other = other[~np.isnan(other)]
            if min(len(other), len(self.values)) < FEW_ROWS:
                return False
            pairs = ((measure(self.values), measure(other)) for measure in (np.median, np.std))
            return all(abs(own - theirs) <= min(abs(own), abs(theirs)) / 2 for own, theirs in pairs)

        return any(map(alike, self.others()))

    def is_on_another_scale(self) -> bool:
        """Whether it is another column in kelvins or degrees Fahrenheit."""
        pairs = (pair for pair in map(self.beside, self.others()) if len(pair[0]) > 1)
        return any(
            np.allclose(own, converted, rtol=0, atol=0.15)
            for own, theirs in pairs
            for converted in (1.8 * theirs + 32, theirs + 273.15)
        )

    def may_count(self) -> bool:
        whole = self.is_whole() and (self.is_steady() or not self.is_like_another())
        return bool((self.values >= 0).all()) and (whole or self.is_steady())

    def may_be_spread(self) -> bool:
        compass = {"ne", "nw", "sw"} & {word for words in self.words.values() for word in words}
        if compass and "se" in self.words[self.position]:
            return False
        return bool((self.values >= 0).all() or (self.values <= 0).all()) and not self.is_like_another()

    def may_be_bound(self) -> bool:
        """It runs along one side of another column, or else is a distance from it."""
        words = set(self.words[self.position])
        sides = (1,) if words & UPPER else (-1,) if words & LOWER else (1, -1)

        def is_bounded(other: np.ndarray) -> bool:
            own, theirs = self.beside(other)
            one_sided = any((side * (own - theirs) >= 0).all() for side in sides) and (own != theirs).any()
            return bool(one_sided) and not correlation(own, theirs) < 0.3

        bare = self._extends_a_name() or all(map(str.isdecimal, self.rest))
        return any(map(is_bounded, self.others())) or (bare and self.may_be_spread())

    def may_be_derived(self) -> bool:
        """Unless it surely follows no other column, nor their mean."""
        with np.errstate(all="ignore"):
            scores = pd.DataFrame(dict(enumerate(self.others()))).apply(lambda each: (each - each.mean()) / each.std())

        def may_follow(other: np.ndarray) -> bool:
            own, theirs = self.beside(other)
            size = np.arctanh(min(abs(correlation(own, theirs)), 0.99))
            return len(own) < FEW_ROWS or not size + 3 / np.sqrt(len(own) - 3) < np.arctanh(0.8)

        smooth = correlation(self.values[1:], self.values[:-1]) > 0.8
        candidates = (*self.others(), scores.mean(axis=1).to_numpy())
        return smooth or self._extends_a_name() or any(map(may_follow, candidates))

    def may_describe_rows(self) -> bool:
        return self.is_steady() or (self.is_whole() and not self.is_like_another())

    def may_be_season(self) -> bool:
        """One column among several that is named Winter or Spring Lake is a place."""
        seasons = sum(any(re.fullmatch(SEASONS, word) for word in words) for words in self.words.values())
        lone = not self.rest and (len(self.words) == 2 or self.words[self.position] == ("annual",))
        return seasons > 1 or lone or self._extends_a_name()

    def _extends_a_name(self) -> bool:
        return any(self.rest == words for at, words in self.words.items() if at != self.position)


def correlation(one: np.ndarray, other: np.ndarray) -> float:
    """NaN where it cannot be told."""
    if len(one) < 3 or not np.ptp(one) or not np.ptp(other):
        return np.nan
    return float(np.corrcoef(one, other)[0, 1])
