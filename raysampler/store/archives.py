"""Named arrays and one JSON document as an .npz file, which holds no pickle and checks its own contents."""

import io
import json
import struct
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

UNREADABLE = (zipfile.BadZipFile, zlib.error, struct.error, ValueError, KeyError, EOFError, OSError, RuntimeError)
"""What reading damaged bytes from memory can raise."""


def pack(about: Mapping[str, Any], arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, given in {"about": np.frombuffer(json.dumps(about).encode(), np.uint8), **arrays}.items():
            values, member = np.asarray(given), zipfile.ZipInfo(f"{name}.npy")
            if values.nbytes > 4096 and not values.any():  # such as the moments of a chain that has no draws
                member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=values.nbytes > 2**30) as file:
                np.lib.format.write_array(file, values, allow_pickle=False)
    return buffer.getvalue()


def unpack(data: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        arrays = {
            name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
        }
    return json.loads(arrays.pop("about").tobytes()) if "about" in arrays else {}, arrays


def under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(f"{prefix}/"): each for name, each in arrays.items() if name.startswith(f"{prefix}/")}


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}/{name}": values for name, values in arrays.items()}
