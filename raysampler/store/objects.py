"""Whole objects by key, in a folder or an object store. A put is all or nothing, and nothing is appended to."""

import errno
import os
import re
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Self, TypeVar

from raysampler.errors import InputError
from raysampler.store.errors import displaced
from raysampler.store.keys import PRIVATE, WRITERS

Location = str | os.PathLike[str]
ItemT = TypeVar("ItemT")
ResultT = TypeVar("ResultT")


class Objects(ABC):
    name: str
    """As the user gave it."""
    url: str
    """As another process would find it."""
    width = 4
    """How many requests are worth making at once."""

    @abstractmethod
    def get(self, key: str) -> bytes | None: ...

    @abstractmethod
    def put_all(self, objects: Mapping[str, bytes]) -> None:
        """Put objects in any order. All are safely stored when this returns."""

    @abstractmethod
    def sizes(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        """Every key below a folder-like prefix, with its size. No character of a name has a special meaning."""

    @abstractmethod
    def remove(self, keys: Collection[str]) -> None:
        """Remove exactly these objects, where they exist."""

    def put(self, key: str, data: bytes) -> None:
        self.put_all({key: data})

    def get_all(self, keys: Collection[str]) -> list[bytes | None]:
        return self.each(self.get, keys)

    def each(self, function: Callable[[ItemT], ResultT], items: Iterable[ItemT]) -> list[ResultT]:
        """Apply a function that makes requests, to several items at once."""
        items = list(items)
        if len(items) < 2:
            return list(map(function, items))
        with ThreadPoolExecutor(min(self.width, len(items))) as threads:
            return list(threads.map(function, items))


class Place(Objects):
    """Objects that this process reaches by itself."""

    @abstractmethod
    def holding(self, ticket: str) -> "Place":
        """The same objects for a writer, whose writes fail from the moment that its ticket is revoked."""

    @abstractmethod
    def confirm(self) -> None:
        """Raise unless the ticket holds. Only the store that gave it has it, so this also proves which store it is."""

    def tried(self) -> Self:
        """This writer, once it has shown that it may put and remove."""
        self.put(key := f"{WRITERS}/{uuid.uuid4().hex}.trial", b"")
        self.remove([key])
        return self


class Folder(Place):
    """Objects as files. A writer stages each in its ticket's folder, so removing that folder stops it for good."""

    def __init__(self, path: Location) -> None:
        self.name = os.fspath(path)
        self.root = Path(os.path.expanduser(self.name)).absolute()
        self.url = str(self.root)
        self._stage, self._inode = self.root, 0

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Folder, (self.url,)

    def holding(self, ticket: str) -> "Folder":
        writer = Folder(self.root)
        writer.name, writer._stage = self.name, self.root / WRITERS / ticket
        with suppress(FileNotFoundError):
            writer._inode = writer._stage.stat().st_ino
        return writer

    def confirm(self) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            # A copy put in the store's place has the ticket's folder too, under another inode.
            if self._stage == self.root or self._stage.stat().st_ino == self._inode:
                return
        raise displaced(self.name)

    def get(self, key: str) -> bytes | None:
        try:
            return (self.root / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def put_all(self, objects: Mapping[str, bytes]) -> None:
        self.confirm()
        try:
            self.each(lambda key: self._put(self.root / key, objects[key]), objects)
        except OSError:
            self.confirm()
            raise
        for folder in {(self.root / key).parent for key in objects}:
            with suppress(OSError):  # not every file system can flush a folder
                handle = os.open(folder, os.O_RDONLY)
                try:
                    os.fsync(handle)
                finally:
                    os.close(handle)

    def sizes(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        for folder, _, names in os.walk(self.root / prefix, followlinks=True):
            within = Path(folder).relative_to(self.root)
            for name in names:
                with suppress(FileNotFoundError):
                    yield (within / name).as_posix(), os.stat(os.path.join(folder, name)).st_size

    def remove(self, keys: Collection[str]) -> None:
        self.confirm()
        for key in keys:
            staged = self._staged()
            with suppress(FileNotFoundError):
                _move(self.root / key, staged)
                staged.unlink()
        arrays = (key for key in keys if not key.startswith(f"{PRIVATE}/"))
        for folder in sorted({parent for key in arrays for parent in Path(key).parents[:-1]}, reverse=True):
            with suppress(OSError):  # it still holds something
                (self.root / folder).rmdir()
        self.confirm()

    def _put(self, path: Path, data: bytes) -> None:
        staged = self._staged()
        try:
            with staged.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            path.parent.mkdir(parents=True, exist_ok=True)
            _move(staged, path)
        finally:
            staged.unlink(missing_ok=True)

    def _staged(self) -> Path:
        return self._stage / f"{uuid.uuid4().hex}.partial"


def _move(source: Path, target: Path) -> None:
    try:
        source.replace(target)
    except OSError as error:
        if error.errno == errno.EXDEV:
            raise InputError(f"{source} and {target} are on two file systems. Keep the store on one.") from None
        raise


def discard(folder: Path) -> None:
    """Remove a ticket's folder. Its name goes first, since its holder may still be adding to it."""
    gone = folder.with_name(f"{uuid.uuid4().hex}.revoked")
    with suppress(FileNotFoundError):
        folder.rename(gone)
    shutil.rmtree(gone, ignore_errors=True)


def locate(store: Location, patience: float = 20) -> Place:
    """The objects at a path or URL. A store that has yet to answer gets little patience: it may be mistyped."""
    name = os.fspath(store).removeprefix("file://")
    if "://" in name:
        from raysampler.store.buckets import reach

        return reach(name, patience)
    if mistyped := re.match(r"(\w{2,}):/(.*)|(s3):(.*)", name, re.IGNORECASE):
        scheme, rest = (part for part in mistyped.groups() if part is not None)
        raise InputError(
            f"The store {name} looks like a URL without its two slashes. Write {scheme}://{rest} (in Python as text, "
            f"since a Path drops one), or ./{name} for a folder of that name."
        )
    if not name:
        raise InputError("The store's name is empty. Give a folder or a URL.")
    return Folder(name)
