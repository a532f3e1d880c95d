"""The errors that users see without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the file, row or key, and the cure."""


class SamplingError(RuntimeError):
    """A run had to stop. The draws so far stay readable, and the message says how to go on."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence offering the choice nearest to a mistyped word, or else the first few choices."""
    options = list(choices)
    nearest = get_close_matches(word, options, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(options[:20])}{', ...' if len(options) > 20 else ''}."
