"""Compiled kernels on disk: one file for each signature, named by a hash of all that went into it.

Numba's own cache misses changes in what a kernel calls, and its index can pair a signature with another's code when
two processes compile at once. Here there is no index, and no path or time in a key, so any processes and checkouts
may share a folder.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature

from raysampler.numerics.fingerprint import fingerprint

_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_SEAL_BYTES = hashlib.sha256().digest_size


class KernelCache(NullCache):
    """The cache of one kernel. A file that is damaged, or is not the key's own, is a miss."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        self._name = kernel.py_func.__qualname__

    def load_overload(self, sig: Any, target_context: Any) -> CompileResult | None:
        target_context.refresh()
        key = self._key(sig, target_context.codegen())
        # Numba tells namesakes apart by a counter, which repeats between processes; the linker would confuse them.
        self._kernel.py_func.__qualname__ = f"{self._name}_{key[:12]}" if key else self._name
        if key is None:
            return None
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        seal, payload = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
        if seal != _seal(key, payload):
            return None
        try:
            parts = pickle.loads(payload)
        except (ImportError, AttributeError):  # it names a class that has since moved
            return None
        return CompileResult._rebuild(target_context, *parts)

    def save_overload(self, sig: Any, cres: CompileResult) -> None:
        key = self._key(sig, cres.codegen)
        if key is None or cres.lifted or cres.library.has_dynamic_globals:
            return
        payload, path = dumps(cres._reduce()), self._path(key)
        draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        with suppress(OSError):  # a full disk costs only a compilation next time
            try:
                draft.write_bytes(_seal(key, payload) + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def _key(self, sig: Any, codegen: Any) -> str | None:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
        return fingerprint(self._kernel, normalize_signature(sig), codegen.magic_tuple(), versions, settings)

    def _path(self, key: str) -> Path:
        return _cache_root(numba.config.CACHE_DIR) / f"{self._kernel.__name__.strip('<>')}-{key}.kernel"


def _seal(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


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
