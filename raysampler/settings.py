"""Validation of run-file sections and keyword arguments, ending in one readable message."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from raysampler.errors import InputError, suggest


class Section(BaseModel):
    """A table of settings. Validators raise ValueError with the cure; `parse` adds the key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


SectionT = TypeVar("SectionT", bound=Section)


def parse(section: type[SectionT], keys: Any, where: str) -> SectionT:
    """Validate `keys` as the table named `where`, such as "model" or "sampling"."""
    try:
        return section.model_validate(keys)
    except ValidationError as failure:
        # A mistyped key also leaves the real one missing, and the typo is the better message.
        error = min(failure.errors(), key=lambda e: (e["type"] != "extra_forbidden", -len(e["loc"])))
        raise InputError(_explain(section, error, where)) from None


def _explain(section: type[Section], error: Mapping[str, Any], where: str) -> str:
    path, siblings, candidates = [where], [], [section]
    for part in error["loc"]:
        fields = {name: field for candidate in candidates for name, field in candidate.model_fields.items()}
        if part in fields:  # other parts are list positions and the names of union members
            path.append(part)
            candidates = list(_sections_in(fields[part].annotation))
        siblings = list(fields)
    key = ".".join(path)
    if error["type"] == "extra_forbidden":
        return f"Unknown key '{error['loc'][-1]}' in [{key}]. {suggest(str(error['loc'][-1]), siblings)}"
    if error["type"] == "missing":
        return f"The key '{path[-1]}' is missing: add it to [{'.'.join(path[:-1])}]."
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}"
    if error["type"] == "model_type":
        names = ", ".join(f"{name} = ..." for name in candidates[0].model_fields)
        return f"{key} is {error['input']!r:.60}, but should be a table: {{ {names} }}."
    return f"{key} is {error['input']!r:.60}, but {error['msg'].replace('Input should', 'should')}."


def _sections_in(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections_in(argument)
