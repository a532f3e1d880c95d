"""`ulimit -v`, which many shared machines set. It counts the addresses that a process reserves, not its memory."""

import sys


def address_limit() -> int | None:
    """In bytes. Only Linux enforces it."""
    if sys.platform != "linux":
        return None
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def limit_text(limit: int) -> str:
    return f"`ulimit -v` allows a process {limit / 1e9:.1f} GB of address space."
