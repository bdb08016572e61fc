"""Commands made from groups of options, so that each option is declared once.

A group is a class whose annotated attributes are Typer's parameters.
"""

import inspect
from collections.abc import Sequence
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import typer

Options = SimpleNamespace


def add_command(app: typer.Typer, name: str, target: str, about: str, *groups: type) -> None:
    """`target` is "module:function". It is imported when the command runs, and gets Options."""

    def run(**options: Any) -> None:
        from ammust import InputError

        module, function = target.split(":")
        try:
            getattr(import_module(module), function)(Options(**options))
        except (InputError, OSError) as error:
            _fail(str(error))
        except MemoryError:
            _fail("There is not enough memory. Use fewer slices or coils, or a larger machine.")

    parameters = [
        inspect.Parameter(
            option,
            inspect.Parameter.KEYWORD_ONLY,
            default=getattr(group, option, inspect.Parameter.empty),
            annotation=annotation,
        )
        for group in groups
        for option, annotation in inspect.get_annotations(group).items()
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    app.command(name, help=about)(run)


def values_of(group: type, options: Options) -> dict[str, Any]:
    return {name: getattr(options, name) for name in inspect.get_annotations(group)}


def given_flags(group: type, options: Options) -> list[str]:
    """The flags of a group whose values differ from their defaults."""
    declared = inspect.get_annotations(group)
    # In `Annotated`, Typer takes an option's first argument as its flag.
    flags = {name: each.__metadata__[0].default for name, each in declared.items()}
    return [
        flag if isinstance(flag, str) else f"--{name.replace('_', '-')}"
        for name, flag in flags.items()
        if getattr(options, name) != getattr(group, name)
    ]


def numbers(text: str, option: str, counts: Sequence[int], kind: type) -> tuple[Any, ...]:
    from ammust import InputError

    words = text.strip("()[] ").replace("−", "-").replace(",", " ").split()
    try:
        if len(words) in counts:
            return tuple(map(kind, words))
    except ValueError:
        pass
    wanted = f"{' or '.join(map(str, counts))} {'whole ' * (kind is int)}numbers"
    raise InputError(f"{option} takes {wanted} separated by commas, not {text!r}.")


def _fail(message: str) -> None:
    typer.echo(f"Error: {message}", err=True)
    raise typer.Exit(2)
