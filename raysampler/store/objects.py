"""Whole objects by key, in a folder or an object store. A put is all or nothing, and nothing is appended to."""

import errno
import os
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import fsspec

from raysampler.errors import InputError

Location = str | os.PathLike[str]
ResultT = TypeVar("ResultT")

OUTAGE_SECONDS = 600.0
"""How long an object store may keep failing before the run stops."""


class Folder:
    """Objects as files. Each put is on the disk before it returns, so their order survives a power cut."""

    def __init__(self, path: Location) -> None:
        self.root = Path(path).expanduser().absolute()
        self.name = os.fspath(path)

    def get(self, key: str) -> bytes | None:
        try:
            return (self.root / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def put(self, key: str, data: bytes) -> None:
        path = self.root / key
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".{path.name}.partial")
        try:
            with partial.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        with suppress(OSError):  # not every file system can flush a folder
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def children(self, prefix: str = "") -> list[str]:
        path = self.root / prefix
        return sorted(os.listdir(path)) if path.is_dir() else []

    def remove(self, key: str) -> None:
        path = self.root / key
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


class Bucket:
    """Objects behind an fsspec URL. Passing faults are retried for `outage` seconds."""

    def __init__(self, url: str, outage: float = OUTAGE_SECONDS) -> None:
        self.name = url.rstrip("/")
        self.outage = outage
        self.guard: Callable[[], None] = lambda: None
        try:
            self.files, self.root = fsspec.url_to_fs(self.name, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot use the store {url}: {error}. For S3, install raysampler's s3 extra.") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Bucket, (self.name, self.outage)

    def get(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError):
            return self._retry(lambda: self.files.cat_file(f"{self.root}/{key}"))
        return None

    def put(self, key: str, data: bytes, guard: Callable[[], None] | None = None) -> None:
        """Put an object if `guard` does not raise.

        On S3 the put names the version that stood before the guard was asked. A writer that freezes after its
        guard, and is replaced, therefore cannot overwrite its successor's work.
        """
        path = f"{self.root}/{key}"

        def attempt() -> None:
            condition: dict[str, Any] = {}
            if "s3" in self.files.protocol:
                condition["chunksize"] = 2**31  # one request, as the condition needs
                try:
                    condition["IfMatch"] = self.files.info(path, refresh=True)["ETag"]
                except FileNotFoundError:
                    condition["IfNoneMatch"] = "*"
            else:
                self.files.makedirs(path.rpartition("/")[0], exist_ok=True)
            (guard or self.guard)()
            self.files.pipe_file(path, data, **condition)

        self._retry(attempt)

    def children(self, prefix: str = "") -> list[str]:
        with suppress(FileNotFoundError):
            paths = self._retry(lambda: self.files.ls(f"{self.root}/{prefix}".rstrip("/"), detail=False))
            return sorted(path.rstrip("/").rpartition("/")[2] for path in paths)
        return []

    def remove(self, key: str) -> None:
        with suppress(FileNotFoundError):
            self._retry(lambda: self.files.rm(f"{self.root}/{key}", recursive=True))

    def _retry(self, request: Callable[[], ResultT]) -> ResultT:
        deadline, pause = time.monotonic() + self.outage, 0.2
        while True:
            try:
                return request()
            except (FileNotFoundError, PermissionError, InputError):
                raise
            except Exception as error:  # each store's client has its own errors for a fault that passes
                final = getattr(error, "errno", None) == errno.ENOSPC or "Credential" in type(error).__name__
                if final or time.monotonic() > deadline:
                    raise OSError(getattr(error, "errno", None) or errno.EIO, str(error)) from error
            time.sleep(pause)
            pause = min(2 * pause, 5.0)


Objects = Folder | Bucket


def locate(store: Location) -> Objects:
    """The objects at a path or URL. A store that has yet to answer gets little patience: it may be mistyped."""
    name = os.fspath(store).removeprefix("file://")
    if "://" not in name:
        return Folder(name)
    bucket = Bucket(name, outage=20)
    try:
        bucket.get("zarr.json")
    except OSError as error:
        raise InputError(f"Cannot reach the store {name}: {error}. Check the address and your credentials.") from None
    bucket.outage = OUTAGE_SECONDS
    return bucket
