"""What can be wrong with a store, beyond a fault of its disk."""

import shlex

from raysampler.errors import InputError, SamplingError


class DamageError(InputError):
    """An object is not what the run wrote."""


class LostChunkError(DamageError, FileNotFoundError):
    """A chunk that should be there is not."""


class DisplacedError(SamplingError):
    """A writer no longer has the right to write."""


def damaged(store: str, key: str, fault: str, kind: type[DamageError] = DamageError) -> DamageError:
    return kind(
        f"{store} is damaged: {key} {fault}. `raysampler verify {shlex.quote(store)} --repair` mends what it can."
    )


def displaced(store: str) -> DisplacedError:
    return DisplacedError(
        f"{store} was moved or replaced, or another process has taken over the run, so nothing more was written. "
        "The draws so far are safe: unless it is still running, use `raysampler resume` on the store where it is now."
    )


def busy(store: str) -> InputError:
    return InputError(f"Another process is writing to {store}. Watch it with `raysampler status`, or stop it.")
