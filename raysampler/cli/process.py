"""Care for the command's own process: output that nobody reads any more, a full disk, too little memory."""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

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
    try:
        yield
    except OSError as error:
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


def _explain(error: OSError) -> str:
    place = f"{error.filename}: " if error.filename else ""
    reason = str(error.strerror or error).rstrip(".") or type(error).__name__
    return f"{place}{reason}. {_CURES.get(error.errno or 0, '')}".strip()


def _fail(message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(1)
