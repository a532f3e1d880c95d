"""Objects behind a URL: S3, where every put is conditional, and whatever else fsspec reaches."""

import copy
import errno
import hashlib
import json
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Self

import fsspec

from raysampler.errors import InputError, SamplingError
from raysampler.store.errors import displaced
from raysampler.store.keys import LOCK
from raysampler.store.objects import Place, ResultT

OUTAGE_SECONDS = 600.0
"""How long an object store may keep failing before the run stops."""

_PASSING_CODES = ("RequestTimeout", "IncompleteBody", "BadDigest", "XAmzContentSHA256Mismatch")
_REMEMBERED_VERSIONS = 10_000
_PAGE = 1000


class Bucket(Place):
    """Passing faults are retried for `outage` seconds. `guard` is asked before each group of writes."""

    width = 16

    def __init__(self, url: str, outage: float = OUTAGE_SECONDS) -> None:
        self.name = self.url = url.rstrip("/")
        self.outage = outage
        self.guard: Callable[[], None] | None = None
        self._versions: dict[str, str] = {}
        try:
            self.files, self.root = self._connect()
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot use the store {url}: {error}. For S3, install raysampler's s3 extra.") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.name, self.outage)

    def guarded(self, guard: Callable[[], None]) -> Self:
        writer = copy.copy(self)
        writer.guard, writer._versions = guard, {}  # it must never learn the version that its successor wrote
        return writer

    def holding(self, ticket: str) -> Self:
        def listed() -> None:
            with suppress(ValueError, KeyError):
                if ticket in json.loads(self.get(LOCK) or "")["tickets"]:
                    return
            raise displaced(self.name)

        return self.guarded(listed)

    def confirm(self) -> None:
        if self.guard:
            self.guard()

    def get(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError, IsADirectoryError):
            return self._retry(partial(self.files.cat_file, f"{self.root}/{key}"))
        return None

    def put_all(self, objects: Mapping[str, bytes]) -> None:
        self.confirm()
        self.each(lambda key: self._retry(partial(self._put, key, objects[key])), objects)

    def sizes(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        with suppress(FileNotFoundError):
            for entry in self._retry(partial(self.files.ls, f"{self.root}/{prefix}".rstrip("/"), detail=True)):
                key = entry["name"].removeprefix(self.root).strip("/")
                if entry["type"] != "directory":
                    yield key, entry["size"]
                elif key != prefix:
                    yield from self.sizes(key)

    def remove(self, keys: Collection[str]) -> None:
        def remove_one(key: str) -> None:
            with suppress(FileNotFoundError):
                self._retry(partial(self.files.rm_file, f"{self.root}/{key}"))  # `rm` would expand * ? and [

        self.confirm()
        self.each(remove_one, keys)

    def _connect(self) -> tuple[Any, str]:
        return fsspec.url_to_fs(self.name, use_listings_cache=False)

    def _put(self, key: str, data: bytes) -> None:
        self.files.makedirs(f"{self.root}/{key}".rpartition("/")[0], exist_ok=True)
        self.files.pipe_file(f"{self.root}/{key}", data)

    def _retry(self, request: Callable[[], ResultT]) -> ResultT:
        deadline, pause = time.monotonic() + self.outage, 0.2
        while True:
            try:
                return request()
            except (FileNotFoundError, IsADirectoryError, PermissionError, InputError, SamplingError):
                raise
            except Exception as error:  # each store's client has its own errors for a fault that passes
                if _permanent(error) or time.monotonic() > deadline:
                    reason = getattr(error, "strerror", None) or str(error)
                    raise OSError(getattr(error, "errno", None) or errno.EIO, reason) from error
            time.sleep(pause)
            pause = min(2 * pause, 5.0)


class S3Bucket(Bucket):
    """A put names the version that its writer knew of before the guard was last asked.

    A writer that freezes after its guard, and is replaced, therefore cannot overwrite its successor's work.
    """

    def get(self, key: str) -> bytes | None:
        data = super().get(key)
        if self.guard and data is not None:
            # The usual form of a version. Where it is another, the put is refused once and asks.
            self._versions[key] = f'"{hashlib.md5(data, usedforsecurity=False).hexdigest()}"'
        return data

    def sizes(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        page: dict[str, Any] = {"IsTruncated": True}
        while page["IsTruncated"]:
            after = {"ContinuationToken": page["NextContinuationToken"]} if "NextContinuationToken" in page else {}
            below = self._prefix + prefix + "/" * bool(prefix)
            page = self._retry(partial(self._call, "list_objects_v2", Prefix=below, **after))
            for entry in page.get("Contents", ()):
                if not entry["Key"].endswith("/"):  # the console's mark of a folder
                    yield entry["Key"].removeprefix(self._prefix), entry["Size"]

    def remove(self, keys: Collection[str]) -> None:
        named = [{"Key": self._prefix + key} for key in keys]
        for first in range(0, len(named), _PAGE):
            self.confirm()
            request = {"Objects": named[first : first + _PAGE], "Quiet": True}
            if errors := self._retry(partial(self._call, "delete_objects", Delete=request)).get("Errors"):
                raise OSError(errno.EIO, f"{errors[0].get('Message')} on deleting {errors[0].get('Key')}")
        for key in keys:
            self._versions.pop(key, None)

    def _connect(self) -> tuple[Any, str]:
        root = self.name.partition("://")[2]
        self._bucket, _, folder = root.partition("/")
        self._prefix = folder + "/" * bool(folder)
        # With no concurrency within an object, s3fs reads it without first asking for its size.
        return fsspec.filesystem("s3", use_listings_cache=False, max_concurrency=1), root

    def _put(self, key: str, data: bytes) -> None:
        if len(self._versions) > _REMEMBERED_VERSIONS:
            self._versions.clear()
        version = self._versions.get(key)
        while True:
            condition = {"IfMatch": version} if version else {"IfNoneMatch": "*"}
            try:
                self._versions[key] = self._call("put_object", Key=self._prefix + key, Body=data, **condition)["ETag"]
                return
            except OSError as error:
                if _status(error) != 412 and not (version and _status(error) == 404):
                    raise
                found = self._version(key)
                if found == version:
                    raise
            self.confirm()
            version = found

    def _version(self, key: str) -> str | None:
        with suppress(FileNotFoundError):
            return self._call("head_object", Key=self._prefix + key)["ETag"]
        return None

    def _call(self, method: str, **arguments: Any) -> Any:
        return self.files.call_s3(method, Bucket=self._bucket, **arguments)


def reach(url: str, patience: float) -> Bucket:
    bucket = (S3Bucket if url.startswith(("s3://", "s3a://")) else Bucket)(url, outage=patience)
    try:
        bucket.get(LOCK)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot reach the store {url}: {reason}. Check the address and your credentials.") from None
    bucket.outage = OUTAGE_SECONDS
    return bucket


def _response(error: BaseException) -> dict[str, Any]:
    response = getattr(error.__cause__, "response", None) or getattr(error, "response", None)
    return response if isinstance(response, dict) else {}


def _status(error: BaseException) -> int:
    return _response(error).get("ResponseMetadata", {}).get("HTTPStatusCode", 0)


def _permanent(error: Exception) -> bool:
    """Whether asking again would get the same answer."""
    status, code = _status(error), _response(error).get("Error", {}).get("Code")
    refused = 300 <= status < 500 and status not in (307, 408, 409, 412, 429) and code not in _PASSING_CODES
    ours = any(word in type(error).__name__ for word in ("Credential", "ParamValidation"))
    return refused or ours or status in (501, 505, 507) or getattr(error, "errno", None) == errno.ENOSPC
