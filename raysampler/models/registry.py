"""The built-in models by kind."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from raysampler.errors import InputError, suggest

if TYPE_CHECKING:
    from raysampler.models.base import BuiltinModel

KINDS = ("areal", "barcast", "polls", "rollcall")


def model_class(kind: str) -> "type[BuiltinModel[Any]]":
    if kind not in KINDS:
        raise InputError(f"There is no model of kind '{kind}'. {suggest(str(kind), KINDS)}")
    return getattr(import_module(f"raysampler.models.{kind}"), kind.capitalize())
