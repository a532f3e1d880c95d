"""Refusing input that is too large, before it fills the memory."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from raysampler.errors import InputError

MAX_FILE_BYTES = 2_000_000_000
MAX_CELLS = 500_000_000
MAX_COLUMNS = 50_000
MAX_NODES = 2_000_000
MAX_EXPANSION = 250  # real tables shrink to a tenth or so, and a file made of one repeated line to a thousandth

_ALWAYS_FITS = 32_000_000
_CURE = "Check that it is the right file, cut it down to what the model needs, or use a machine with more memory."


def free_memory() -> int:
    """The bytes that this process may still take, under the machine's, the container's and its own limit."""
    room = [psutil.virtual_memory().available]
    used = psutil.Process().memory_info()
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            room.append(int(Path(path).read_text()) - used.rss)
    if sys.platform == "linux":
        import resource

        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            cap = resource.getrlimit(kind)[0]
            if cap != resource.RLIM_INFINITY:
                room.append(cap - taken)
    return max(min(room), 0)


def check_memory(origin: str, needed: int) -> None:
    if needed > _ALWAYS_FITS and needed > (free := free_memory()):
        raise InputError(
            f"{origin} is too large: reading it needs {math.ceil(needed / 1e8) / 10:,.1f} GB of memory or more, "
            f"and {free // 10**8 / 10:,.1f} GB is free. {_CURE}"
        )


def check_count(origin: str, count: int, most: int, things: str) -> None:
    if count > most:
        raise InputError(
            f"{origin} is too large: it has {count:,} {things}, and the limit is {most:,}. "
            "Check that it is the right file and is not damaged."
        )


def check_cells(origin: str, count: int) -> None:
    check_count(origin, count, MAX_CELLS, "cells")
    check_memory(origin, 16 * count)


def check_unpacked(origin: str, packed: int, unpacked: int) -> None:
    if unpacked > max(_ALWAYS_FITS, MAX_EXPANSION * packed):
        raise InputError(
            f"{origin} is too large: it unpacks to over {MAX_EXPANSION} times its size, as real data does not. "
            "If it is the right file, unpack it first."
        )
    check_count(origin, unpacked, MAX_FILE_BYTES, "bytes or more")
    check_memory(origin, 3 * unpacked)


@contextmanager
def decoding(origin: str, form: str) -> Iterator[None]:
    """Around a library that decodes a file. Given damaged bytes, these raise errors of almost any type."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{origin} is too large: the memory ran out while reading it. {_CURE}") from None
    except Exception as failure:
        cause = " ".join(str(failure).split())[:160] or type(failure).__name__
        raise InputError(f"{origin} cannot be read as {form} ({cause}). Save or fetch it again.") from None
