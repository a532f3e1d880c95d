"""A hash of all that numba freezes into a kernel: its code and every function, constant and class that it reaches.

Values are followed, not imports, so it does not matter which module or package they came through.
"""

import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from enum import EnumMeta
from types import CodeType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numba import types
from numba.core.typing.templates import builtin_registry
from numba.extending import _Intrinsic, is_jitted

_LIBRARIES = sys.stdlib_module_names | {"numba", "llvmlite", "numpy", "scipy"}
_first_seen: WeakKeyDictionary[FunctionType, str] = WeakKeyDictionary()


def fingerprint(*values: Any) -> str | None:
    """The same in every process and checkout. None once something that the values reach has been reassigned,
    since code already compiled in this process may hold the old value."""
    walk = _Walk()
    parts = [walk.describe(values)]
    for function in walk.functions:  # grows as it is read
        part = hashlib.sha256(walk.describe_body(function).encode()).hexdigest()
        if _first_seen.setdefault(function, part) != part:
            return None
        parts.append(part)
    return hashlib.sha256(repr((parts, walk.links)).encode()).hexdigest()[:32]


class _Walk:
    def __init__(self) -> None:
        self.functions: list[FunctionType] = []
        self.links: list[int] = []  # which of the functions each mention means

    def describe_body(self, function: FunctionType) -> str:
        names = sorted(set(_names(function.__code__)))
        reached = self._members(function.__globals__, names, ())
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # an empty cell
                reached.append(self._member(cell.cell_contents, names, ()))
        return self.describe((function.__code__, function.__defaults__, function.__kwdefaults__, reached))

    def _members(self, space: dict[str, Any], names: list[str], within: tuple[ModuleType, ...]) -> list[Any]:
        return [(name, self._member(space[name], names, within)) for name in names if name in space]

    def _member(self, value: Any, names: list[str], within: tuple[ModuleType, ...]) -> Any:
        if isinstance(value, ModuleType) and not _in_library(value.__name__) and value not in within:
            return self._members(vars(value), names, (*within, value))
        return value

    def describe(self, value: Any) -> str:
        if isinstance(value, str | bytes | int | None):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"{self.describe(type(value))}({','.join(map(self.describe, value))})"
        if isinstance(value, dict):
            return self.describe(list(value.items()))
        if isinstance(value, set | frozenset):
            return repr(sorted(map(self.describe, value)))
        if isinstance(value, np.ndarray | np.generic):
            return f"{value.dtype}{value.shape}{value.strides}{hashlib.sha256(value.tobytes()).hexdigest()}"
        if isinstance(value, CodeType):
            counts = value.co_argcount, value.co_kwonlyargcount, value.co_flags
            names = value.co_names, value.co_varnames, value.co_freevars
            return repr((value.co_code, value.co_exceptiontable, counts, names)) + self.describe(value.co_consts)
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, type):
            members = list(value) if isinstance(value, EnumMeta) else getattr(value, "_field_defaults", None)
            return f"{value.__module__}.{value.__qualname__}{getattr(value, '_fields', '')}{self.describe(members)}"
        if isinstance(value, types.Type):
            return self._describe_type(value)
        if is_jitted(value):
            return self._mention(value.py_func) + self.describe(sorted(value.targetoptions.items()))
        if isinstance(value, _Intrinsic):
            return self._mention(value._defn)
        if isinstance(value, FunctionType):
            return self._mention(value) + self.describe(_overloads(value))
        return repr(value)

    def _describe_type(self, kind: Any) -> str:
        if isinstance(kind, types.BaseTuple):
            return self.describe((type(kind), getattr(kind, "instance_class", None), list(kind)))
        if isinstance(kind, types.Dispatcher):
            return self.describe(kind.dispatcher)
        if isinstance(kind, types.ExternalFunction):
            return f"{kind.symbol}{kind.sig}"
        if isinstance(kind, types.NumPyRandomGeneratorType):
            return type(kind).__name__
        return str(kind)

    def _mention(self, function: FunctionType) -> str:
        if not _in_library(function.__module__):
            if function not in self.functions:
                self.functions.append(function)
            self.links.append(self.functions.index(function))
        return f"{function.__module__}.{function.__code__.co_qualname}"


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _overloads(function: FunctionType) -> list[Any]:
    """What `numba.extending.overload` compiles in a plain function's place."""
    if _in_library(function.__module__):
        return []
    kinds = [kind for value, kind in builtin_registry.globals if value is function]
    return [getattr(template, "_overload_func", None) for kind in kinds for template in kind.templates]


def _in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
