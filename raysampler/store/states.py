"""A chain's state as plain arrays, with what they do not say: which share memory, and which were not arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

_ALIGNMENT = 64


def freeze(state: Mapping[str, Any]) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Copies of the values, and their forms as JSON."""
    arrays = {name: np.array(value) for name, value in state.items()}
    for name, values in arrays.items():
        if values.dtype.hasobject:
            raise TypeError(f"the state's '{name}' is a {type(state[name]).__name__}, but a state holds only arrays")
    forms = {
        "scalars": [name for name, value in state.items() if isinstance(value, np.generic)],
        "plain": [name for name, value in state.items() if _is_plain(value)],
        "lists": [name for name, value in state.items() if type(value) is list and not _is_plain(value)],
        "shared": _shared({name: value for name, value in state.items() if isinstance(value, np.ndarray)}),
    }
    return arrays, forms


def thaw(arrays: Mapping[str, np.ndarray], forms: Mapping[str, Any]) -> dict[str, Any]:
    """A state of its own that behaves as the frozen one did."""
    state: dict[str, Any] = {name: np.array(values) for name, values in arrays.items()}
    state |= {name: state[name][()] for name in forms.get("scalars", ())}
    state |= {name: state[name].tolist() for name in forms.get("plain", ())}
    state |= {name: list(state[name]) for name in forms.get("lists", ())}
    for group in forms.get("shared", ()):
        memory, views = np.zeros(group["bytes"], np.uint8), {}
        for name, (offset, strides) in group["views"].items():
            form = (arrays[name].shape, arrays[name].dtype, offset, tuple(strides))
            if form not in views:  # one array under two names stays one object
                views[form] = np.ndarray(form[0], form[1], memory, *form[2:])
                views[form][...] = arrays[name]
            state[name] = views[form]
    return state


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if type(value) is list else type(value) in (bool, int, float, complex, str)


def _shared(arrays: Mapping[str, np.ndarray]) -> list[dict[str, Any]]:
    """Each stretch of memory that several arrays lie in, with each one's offset and strides."""
    spans = sorted((*byte_bounds(values), name) for name, values in arrays.items() if values.size)
    groups: list[tuple[int, int, list[str]]] = []
    for low, high, name in spans:
        if groups and low < groups[-1][1]:
            groups[-1] = (groups[-1][0], max(high, groups[-1][1]), [*groups[-1][2], name])
        else:
            groups.append((low - low % _ALIGNMENT, high, [name]))
    return [
        {"bytes": high - low, "views": {name: (arrays[name].ctypes.data - low, arrays[name].strides) for name in names}}
        for low, high, names in groups
        if len(names) > 1
    ]
