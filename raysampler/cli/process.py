"""Care for the command's own process: output that nobody reads any more, a full disk, too little memory."""

import ctypes
import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

from raysampler.engine.address_space import address_limit, limit_text

_LEAST_ADDRESS_BYTES = 1_000_000_000
_AMPLE_ADDRESS_BYTES = 16_000_000_000
_M_ARENA_MAX = -8
_CURES = {
    errno.ENOSPC: "Free some space, or write elsewhere.",
    errno.EDQUOT: "Free some space, or write elsewhere.",
    errno.EFBIG: "Raise `ulimit -f`, or write to another file system.",
    errno.EROFS: "Write elsewhere.",
    errno.EACCES: "Check its permissions.",
    errno.EMFILE: "Raise `ulimit -n`.",
}


@contextmanager
def guarded() -> Iterator[None]:
    """Around a whole command. Lost output never stops the work, and a fault of the machine gets one message."""
    stdout = _protect_streams()
    if limit := address_limit():
        _live_within(limit)
    try:
        yield
    except (OSError, MemoryError, ImportError, RuntimeError) as error:
        if _out_of_memory(error):
            cure = f"{limit_text(limit)} Raise it." if limit else "Use a machine with more, or a smaller model."
            _fail(f"Out of memory. {cure}")
        if not isinstance(error, OSError):
            raise
        _fail(_explain(error))
    except SystemExit as leaving:
        if leaving.code:
            raise
    sys.stdout.flush()
    if stdout and stdout.error and not isinstance(stdout.error, BrokenPipeError):
        _fail(f"The command finished, but its output was not written: {_explain(stdout.error)}")


class _Outlet(io.FileIO):
    """A standard stream that discards what it is given after its first failure."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        if self.error is None:
            try:
                return super().write(data)
            except OSError as error:
                self.error = error
        return len(data)


def _protect_streams() -> _Outlet | None:
    # A closed stream's number would go to the next file opened, and libraries would then print into that file.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(spare, True)
    os.close(spare)
    _protect("stderr", 2)
    return _protect("stdout", 1)


def _protect(name: str, descriptor: int) -> _Outlet | None:
    stream = getattr(sys, name)
    if stream is not getattr(sys, f"__{name}__"):
        return None  # the caller has redirected it
    outlet = _Outlet(descriptor, "w", closefd=False)
    encoding = stream.encoding if stream else "utf-8"
    setattr(sys, name, io.TextIOWrapper(io.BufferedWriter(outlet), encoding, "backslashreplace", line_buffering=True))
    return outlet


def _live_within(limit: int) -> None:
    """Native libraries abort when they are refused memory, so the explanation has to come first."""
    if limit < _LEAST_ADDRESS_BYTES:
        _fail(f"{limit_text(limit)} raysampler needs {_LEAST_ADDRESS_BYTES / 1e9:.1f} GB or more. Raise it.")
    if limit < _AMPLE_ADDRESS_BYTES:
        print(f"Note: {limit_text(limit)} If this command aborts, raise it.", file=sys.stderr)
    # These reserve gigabytes of addresses that they never use.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    os.environ.setdefault("MALLOC_ARENA_MAX", "2")
    with suppress(AttributeError):  # glibc has read its variables already, and other C libraries have no such call
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 2)


def _out_of_memory(error: BaseException) -> bool:
    signs = ("failed to map segment", "can't start new thread", "Cannot allocate memory")
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


def _explain(error: OSError) -> str:
    place = f"{error.filename}: " if error.filename else ""
    reason = str(error.strerror or error).rstrip(".") or type(error).__name__
    return f"{place}{reason}. {_CURES.get(error.errno or 0, '')}".strip()


def _fail(message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(1)
