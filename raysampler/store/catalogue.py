"""What a store should hold: its root metadata, and the manifest that repeats it with checksums of its data."""

import hashlib
import io
import json
import re
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from raysampler.errors import InputError
from raysampler.store.archives import UNREADABLE
from raysampler.store.chunks import Grid, chunk_keys
from raysampler.store.errors import damaged
from raysampler.store.keys import (
    CREATING,
    GROUPS,
    MANIFEST,
    PRIVATE,
    PROGRESS,
    ROOT,
    SPARE,
    checkpoint_key,
    is_claim,
    table_key,
)
from raysampler.store.objects import Objects

FORMAT_VERSION = 1

_CONTENTS = "contents.json"
_CONSOLIDATED = "consolidated_metadata"
_RECORDS = re.compile(rf"{PRIVATE}/((checkpoints|ledgers|milestones/\d+)/\d+|journal/\d+/[\da-f-]+)\.npz")


@dataclass(frozen=True)
class Catalogue:
    """`contents` has the run's id, its nodes' paths and its fixed objects' checksums. Stores before 0.3.0 have none."""

    root: dict[str, Any]
    contents: dict[str, Any] | None = None

    @property
    def attrs(self) -> dict[str, Any]:
        return self.root["attributes"]

    @cached_property
    def run_id(self) -> str:
        older = "".join(str(self.attrs.get(name)) for name in ("created_at", "model_class", "settings"))
        return self.attrs.get("run_id") or hashlib.sha256(older.encode()).hexdigest()[:32]

    @cached_property
    def nodes(self) -> dict[str, Any]:
        """The groups and arrays that the run wrote, by path. A user may have added others."""
        nodes = self.root["consolidated_metadata"]["metadata"]
        paths = self.contents["paths"] if self.contents else _paths_by_form(nodes)
        return {path: nodes[path] for path in paths}

    @property
    def chains(self) -> int:
        """The chains that readers see."""
        return self.nodes["posterior/chain"]["shape"][0]

    @property
    def draws(self) -> int:
        """The draws of each chain that readers see."""
        return self.nodes["posterior/draw"]["shape"][0]

    @property
    def revision(self) -> int:
        """How often the run has been given more to do."""
        return self.attrs.get("revision", 0)

    @cached_property
    def sampling(self) -> dict[str, Any]:
        return json.loads(self.attrs["sampling"])

    def draws_after(self, sweeps: int) -> int:
        return max(sweeps - self.sampling["warmup"], 0) // self.sampling["thin"]

    @cached_property
    def grids(self) -> dict[str, Grid]:
        return {path: Grid.of(path, node) for path, node in self.growing.items() if len(node["shape"]) > 1}

    @cached_property
    def growing(self) -> dict[str, Any]:
        """The sampled variables, and the labels of their chains and draws."""
        return {
            path: node
            for path, node in self.nodes.items()
            if path.split("/")[0] in GROUPS[:3] and {"chain", "draw"} & set(node.get("dimension_names") or ())
        }

    def fixed_keys(self) -> list[str]:
        """The input tables, and the chunks of data and labels."""
        arrays = {path: node for path, node in self.nodes.items() if "shape" in node and path not in self.growing}
        tables = [table_key(name) for name in json.loads(self.attrs["tables"])]
        return tables + [key for path, node in arrays.items() for key in chunk_keys(path, node)]

    def holds(self, key: str, data: bytes | None) -> bool:
        """Whether a fixed object is as it was written, as far as a checksum can tell."""
        return data is not None and (not self.contents or self.contents["checksums"].get(key) == _checksum(data))

    def owns(self, key: str) -> bool:
        """Whether the run writes an object of this name."""
        folder, _, name = key.rpartition("/")
        if name.startswith(".") and name.endswith(".partial"):  # an earlier release's unfinished put
            return self.owns(f"{folder}/{name[1:].removesuffix('.partial')}".lstrip("/"))
        if key in (ROOT, MANIFEST, SPARE, PROGRESS) or _RECORDS.fullmatch(key):
            return True
        within = re.fullmatch(r"(.+)/(zarr\.json|c(/\d+)*)", key)
        return bool(within and within[1] in self.nodes) or key in map(table_key, json.loads(self.attrs["tables"]))

    def sealed(self, fixed: Mapping[str, bytes]) -> Self:
        """This catalogue with an id, and the checksums of its fixed objects."""
        checksums = {key: _checksum(data) for key, data in sorted(fixed.items())}
        root = self.root | {"attributes": self.attrs | {"run_id": self.run_id}}
        return type(self)(root, {"run_id": self.run_id, "paths": list(self.nodes), "checksums": checksums})

    def manifest(self) -> bytes:
        body = {"root": self.root, "contents": self.contents}
        return encode(body | {"checksum": zlib.crc32(encode(body))})

    def spare(self, fixed: Mapping[str, bytes]) -> bytes:
        """A second copy of all that no chain could draw again."""
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for key, data in {_CONTENTS: encode(self.contents), **fixed}.items():
                archive.writestr(zipfile.ZipInfo(key), data)
        return buffer.getvalue()

    def standing(self) -> tuple[int, int, int]:
        return self.revision, self.draws, self.chains


def encode(document: Any) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def read_catalogue(objects: Objects) -> Catalogue:
    catalogue, faults = salvage(objects)
    for key, fault in faults.items():
        raise damaged(objects.name, key, fault)
    return catalogue


def salvage(objects: Objects) -> tuple[Catalogue, dict[str, str]]:
    """The catalogue from whichever of its two copies is right, and what is wrong with the other."""
    saved = objects.get(MANIFEST)  # first, because a live run puts it last
    data = objects.get(ROOT)
    copy, shown = parse_manifest(saved), _parse_root(data)
    for each in filter(None, (shown, copy)):
        if (version := each.attrs["format_version"]) > FORMAT_VERSION:
            newer = f"store format {version}, newer than {FORMAT_VERSION}"
            raise InputError(f"{objects.name} has {newer}. Upgrade raysampler.")
    if shown and copy and shown.run_id == copy.run_id:
        if copy.standing() > shown.standing():
            return copy, {ROOT: "is older than the run"}
        if not _agree(shown, copy):
            return copy, {ROOT: "has been altered"}
        return Catalogue(shown.root, copy.contents), {}
    if shown and not copy and "run_id" not in shown.attrs:
        return shown, {}
    if shown:
        contents = read_spare(objects)[0]
        if contents.get("run_id") == shown.run_id:
            return Catalogue(shown.root, contents), {MANIFEST: describe(saved)}
        if not copy and (misplaced := parse_manifest(objects.get(SPARE))) and misplaced.run_id == shown.run_id:
            return Catalogue(shown.root, misplaced.contents), {MANIFEST: describe(saved)}
        if not copy:
            whole_folder_left_out = all(is_claim(key) for key, _ in objects.sizes(PRIVATE))
            return shown, {} if whole_folder_left_out else {MANIFEST: describe(saved)}
    if copy:
        return copy, {ROOT: describe(data)}
    if misplaced := parse_manifest(data):
        return misplaced, {ROOT: describe(data), MANIFEST: describe(saved)}
    if data is None and objects.get(CREATING) is not None:
        raise InputError(f"The run at {objects.name} was stopped before it began. Give the `run` command again.")
    if objects.get(PROGRESS) is not None or objects.get(checkpoint_key(0)) is not None:
        raise InputError(f"{objects.name} is damaged: its {ROOT} {describe(data)}. Put that file back from a backup.")
    if data is None:
        raise InputError(f"There is no run at {objects.name}. Check the path, or start one with `raysampler run`.")
    raise InputError(f"{objects.name} is not a raysampler store. Check the path.")


def manifest_lags(objects: Objects, catalogue: Catalogue) -> bool:
    """As it may for a moment in a live run, or after a kill."""
    copy = parse_manifest(objects.get(MANIFEST))
    return copy is not None and copy.standing() < catalogue.standing()


def describe(wrong: bytes | None) -> str:
    return "is missing" if wrong is None else "is not what the run wrote"


def read_spare(objects: Objects) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Its contents and fixed objects, or nothing if it is damaged."""
    with suppress(*UNREADABLE), zipfile.ZipFile(io.BytesIO(objects.get(SPARE) or b"")) as archive:
        fixed = {name: archive.read(name) for name in archive.namelist()}
        return json.loads(fixed.pop(_CONTENTS)), fixed
    return {}, {}


def node_agrees(found: Any, written: Mapping[str, Any], growing: bool) -> bool:
    """Whether metadata is still the run's. A user may add attributes, and a growing array may be ahead."""
    try:
        same = all(found[key] == written[key] for key in written.keys() - {"attributes", "shape", _CONSOLIDATED})
        kept = all(encode(found["attributes"][key]) == encode(value) for key, value in written["attributes"].items())
        sizes = zip(found.get("shape", ()), written.get("shape", ()), strict=True)
        dims = written.get("dimension_names") or ()
        grows = [at for at, dim in enumerate(dims) if growing and dim in ("chain", "draw")]
        reaches = all(size == least or (size > least and at in grows) for at, (size, least) in enumerate(sizes))
        return same and kept and reaches
    except (KeyError, TypeError, ValueError, AttributeError):
        return False


def _paths_by_form(nodes: Mapping[str, Any]) -> list[str]:
    """The nodes that look as a release without manifests wrote them."""

    def is_sampled(node: Mapping[str, Any]) -> bool:
        return "identified" in node["attributes"] and [c["name"] for c in node.get("codecs", ())][1:] == [
            "blosc",
            "crc32c",
        ]

    def is_fixed(node: Mapping[str, Any]) -> bool:
        dims = node.get("dimension_names") or ()
        return "codecs" not in node or (node["codecs"][-1]["name"] == "zstd" and not {"chain", "draw"} <= set(dims))

    groups = {*GROUPS[3:], *(path.split("/")[0] for path, node in nodes.items() if is_sampled(node))} & set(GROUPS)
    return [path for path, n in nodes.items() if path.split("/")[0] in groups and (is_sampled(n) or is_fixed(n))]


def _agree(shown: Catalogue, copy: Catalogue) -> bool:
    nodes, level = shown.root[_CONSOLIDATED]["metadata"], shown.standing() == copy.standing()
    changing = {"run_id"} if level else {"run_id", "sampling", "revision"}
    return all(shown.attrs.get(key) == value for key, value in copy.attrs.items() if key not in changing) and all(
        node_agrees(nodes.get(path), node, not level and path in copy.growing) for path, node in copy.nodes.items()
    )


def _parse_root(data: bytes | None) -> Catalogue | None:
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        found = Catalogue(json.loads(data or b""))
        if found.attrs["format_version"] > FORMAT_VERSION or (found.standing() and found.sampling):
            return found
    return None


def parse_manifest(data: bytes | None) -> Catalogue | None:
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        body = json.loads(data or b"")
        if body.pop("checksum") == zlib.crc32(encode(body)):
            return Catalogue(**body)
    return None


def _checksum(data: bytes) -> list[int]:
    return [len(data), zlib.crc32(data)]
