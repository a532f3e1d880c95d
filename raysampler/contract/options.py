"""A model's own options: a function's keyword-only parameters, which are flags on the command line.

`level: Annotated[float, "The intervals' probability."] = 0.9` becomes `--level`, with that help.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple, get_args, get_origin

from raysampler.errors import InputError, suggest

REQUIRED = inspect.Parameter.empty


class Option(NamedTuple):
    type: Any
    default: Any
    help: str = ""


def options_of(function: Callable[..., Any]) -> dict[str, Option]:
    options = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            hint, default = parameter.annotation, parameter.default
            if isinstance(hint, str):  # only options are resolved: other hints may name what was never imported
                hint = eval(hint, inspect.unwrap(getattr(function, "func", function)).__globals__)
            if hint is REQUIRED:
                hint = type(default) if isinstance(default, int | float) else Any
            texts = [note for note in get_args(hint)[1:] if isinstance(note, str)] * (get_origin(hint) is Annotated)
            options[name] = Option(hint, default, " ".join(texts))
    return options


def check_options(given: Mapping[str, Any], options: Mapping[str, Option], owner: str, noun: str = "option") -> None:
    for name in (name for name in given if name not in options):
        cure = suggest(name, options) if options else "Leave it out."
        raise InputError(f"{owner} has no {noun} '{name}'. {cure}")
    for name, option in options.items():
        if option.default is REQUIRED and name not in given:
            raise InputError(f"{owner} needs the {noun} '{name}'. {option.help}".strip())


def with_defaults(given: Mapping[str, Any], options: Mapping[str, Option]) -> dict[str, Any]:
    return {name: given.get(name, option.default) for name, option in options.items()}


def typed(option: Option, name: str, *readings: Any) -> Any:
    """The first reading of a flag or of a file's key that suits the option's type, as that type."""
    from pydantic import ConfigDict, TypeAdapter, ValidationError

    adapter, complaints = TypeAdapter(option.type, config=ConfigDict(arbitrary_types_allowed=True)), []
    for reading in readings:
        try:
            return adapter.validate_python(reading)
        except ValidationError as failure:
            complaints.append(failure.errors()[0]["msg"].replace("Input should", "should"))
    raise InputError(f"{name} is {readings[0]!r}, but {complaints[0]}. {option.help}".strip())


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
