"""The numba settings of every kernel, and a cache that notices changes in the functions a kernel calls."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

_fingerprints: dict[str, str] = {}


def kernel(function: FunctionT) -> FunctionT:
    """Compile with exact IEEE arithmetic and without the GIL."""
    return _compile(function, _nrt=True, fastmath=False)


def lean(function: FunctionT) -> FunctionT:
    """A kernel that allocates no array and returns none, so its views cost no reference counts."""
    return _compile(function, _nrt=False, fastmath=False)


def inline(function: FunctionT) -> FunctionT:
    """A tiny lean function that LLVM copies into its callers."""
    return _compile(function, _nrt=False, fastmath=False, forceinline=True)


def vectorised(function: FunctionT) -> FunctionT:
    """A lean kernel whose sums may be reordered and fused for vector instructions.

    Call it from Python only. A calling kernel would hold a second, differently optimised copy, and which copy ran
    would depend on the state of the cache: draws would no longer be reproducible.
    """
    return _compile(function, _nrt=False, fastmath={"reassoc", "contract", "nsz"})


def _compile(function: FunctionT, **options: Any) -> FunctionT:
    configured = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_root(configured) / _fingerprint(function.__module__))
    try:
        return cast(FunctionT, numba.njit(function, cache=True, nogil=True, error_model="numpy", **options))
    finally:
        numba.config.CACHE_DIR = configured


def _fingerprint(name: str) -> str:
    """A hash of a module's source and of the kernel modules that it imports. Numba checks only the former."""
    if name not in _fingerprints:
        module = sys.modules[name]
        imported = {
            value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
            for value in vars(module).values()
        }
        digest = hashlib.sha256(Path(__file__).read_bytes() + Path(str(module.__file__)).read_bytes())
        for other in sorted(_fingerprints.keys() & imported):
            digest.update(_fingerprints[other].encode())
        _fingerprints[name] = digest.hexdigest()[:16]
    return _fingerprints[name]


@cache
def _cache_root(configured: str) -> Path:
    """The first writable of NUMBA_CACHE_DIR, the package and the user's cache; else a temporary folder."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folders = [Path(__file__).parents[1] / "__pycache__" / "kernels", user_cache / "raysampler"]
    for folder in [Path(configured), *folders] if configured else folders:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return Path(tempfile.mkdtemp(prefix="raysampler-kernels-"))
