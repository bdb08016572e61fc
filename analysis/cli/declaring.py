"""Commands made from groups of settings."""

import inspect
from importlib import import_module
from textwrap import indent
from types import SimpleNamespace
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from analysis.cli.listing import Command
from analysis.cli.words import spelled_out
from analysis.settings.declaring import Declared, declared
from analysis.settings.messages import as_flags

Options = SimpleNamespace


def add_command(app: typer.Typer, command: Command) -> None:
    """The command is `run(options)` of its module, which is imported only when it is called."""

    def run(**options: Any) -> None:
        from ammust import InputError

        try:
            import_module(f"analysis.cli.commands.{command.name}").run(Options(**options))
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            _fail(str(error))
        except MemoryError:
            _fail("There is not enough memory. Use fewer slices or coils, or a larger machine.")

    parameters = [_parameter(each) for each in declared(*command.groups).values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    about = command.about
    app.command(command.name, cls=_command_class(command), help=about, short_help=about)(run)


def _command_class(command: Command) -> type[TyperCommand]:
    class DeclaredCommand(TyperCommand):
        def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
            try:
                args = spelled_out(args, declared(*command.groups).values())
            except ValueError as error:
                _fail(str(error))
            return super().parse_args(ctx, args)

        def format_options(self, ctx: Any, formatter: Any) -> None:
            for title, settings in command.sections().items():
                with formatter.section(title):
                    formatter.write_dl([(each.usage, each.help) for each in settings], 26)
            with formatter.section("Examples"):
                for each in command.examples:
                    formatter.write(indent(f"ammust {command.name} {each}\n", "  "))

    return DeclaredCommand


def _parameter(setting: Declared) -> inspect.Parameter:
    shown: dict[str, Any] = {
        "metavar": setting.metavar or None,
        "help": setting.about,
        "hidden": not setting.about,
    }
    is_option = setting.flag.startswith("-")
    about = typer.Option(*setting.flag.split(), **shown) if is_option else typer.Argument(**shown)
    default = None if setting.is_repeatable else setting.default
    return inspect.Parameter(
        setting.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if setting.is_required else default,
        annotation=Annotated[setting.kind | None if default is None else setting.kind, about],
    )


def _fail(message: str) -> None:
    typer.echo(f"Error: {as_flags(message)}", err=True)
    raise typer.Exit(2)
