"""The flags that a model adds to a command. They are known only once the command knows its model."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import typer
from typer.core import TyperCommand

from raysampler.contract.options import REQUIRED, Option, flag, typed
from raysampler.contract.registry import kinds, model_class
from raysampler.errors import InputError, suggest

_GIVEN = "raysampler.own_options"


def with_own_options(options_for: Callable[[Any], Mapping[str, Option]] | None = None) -> type[TyperCommand]:
    """A command that sets unknown flags aside. Its help lists `options_for` each installed model class."""

    class Command(TyperCommand):
        def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
            known = {name: one for one in self.get_params(ctx) for name in one.opts if name.startswith("-")}
            words, kept, given = list(args), [], ctx.meta.setdefault(_GIVEN, {})
            while words and words[0] != "--":
                name, equals, value = (word := words.pop(0)).partition("=")
                if name in known or not word.startswith("--"):
                    takes_value = word in known and not getattr(known[word], "is_flag", False)
                    kept += [word, words.pop(0)] if takes_value and words else [word]
                    continue
                bare = not equals and (not words or words[0].startswith("--") or words[0] in known)
                given.setdefault(name, []).append(None if bare else value if equals else words.pop(0))
            return super().parse_args(ctx, kept + words)

        def format_epilog(self, ctx: Any, formatter: Any) -> None:
            for kind in kinds():
                with suppress(InputError):  # a model that lacks the command, or cannot be imported
                    if options_for and (rows := help_rows(options_for(model_class(kind)))):
                        with formatter.section(f"Options of {kind}"):
                            formatter.write_dl(rows)

    return Command


def help_rows(options: Mapping[str, Option]) -> list[tuple[str, str]]:
    def default(value: Any) -> str:
        return "[required]" if value is REQUIRED else "" if value in (None, "", ()) else f"[default: {value}]"

    return [
        (flag(name) + " VALUE" * (not isinstance(one.default, bool)), f"{one.help}  {default(one.default)}".strip())
        for name, one in options.items()
    ]


def own_options(context: typer.Context, options: Mapping[str, Option], owner: str) -> dict[str, Any]:
    """The flags that were set aside, as the keywords that `options` describe."""
    keywords = {}
    for given, texts in context.meta.get(_GIVEN, {}).items():
        name = given[2:].replace("-", "_")
        if name not in options and name.startswith("no_") and texts == [None]:
            name, texts = name[3:], ["false"]
        if name not in options:
            flags = [
                *map(flag, options),
                *(one for known in context.command.params for one in known.opts if "-" in one),
            ]
            raise InputError(f"{given} is not an option of {owner}. {suggest(given, flags)}")
        if None in texts and not isinstance(options[name].default, bool):
            raise InputError(f"{given} needs a value. {options[name].help}".strip())
        keywords[name] = typed(options[name], given, *_readings(["true" if one is None else one for one in texts]))
    return keywords


def _readings(texts: list[str]) -> Iterator[Any]:
    """As one value, a list or a mapping. The option's type takes the first that suits it."""
    parts = [part.strip() for text in texts for part in (text.split(",") if len(texts) == 1 else [text])]
    yield from (texts[0], parts) if len(texts) == 1 else (parts, texts[-1])
    if all("=" in part for part in parts):
        yield dict(part.split("=", 1) for part in parts)
    if texts[-1].isdecimal():
        yield int(texts[-1])
