"""What decides a machine's arithmetic. Draws are bit for bit the same only where all of this is."""

import platform
from collections.abc import Mapping
from importlib.metadata import version

import raysampler


def environment() -> dict[str, str]:
    from llvmlite import binding

    return {
        "raysampler": raysampler.__version__,
        "python": ".".join(platform.python_version_tuple()[:2]),
        **{library: version(library) for library in ("numpy", "scipy", "numba", "llvmlite")},
        "cpu": f"{platform.machine()} {binding.get_host_cpu_name()}",
    }


def differences(expected: Mapping[str, str], found: Mapping[str, str]) -> str:
    """Such as "numpy 2.3.1 instead of 2.4.0"; empty if there are none."""
    return ", ".join(f"{k} {found.get(k)} instead of {v}" for k, v in expected.items() if found.get(k) != v)
