"""The `ammust` command line. It only declares options, so that `--help` answers at once."""

import signal
import sys
from typing import Annotated

import typer
from typer import Option

from analysis.cli.declaring import add_command
from analysis.cli.listing import COMMANDS
from analysis.cli.words import with_hyphens
from analysis.process import tune_process

app = typer.Typer(
    help="Correct fMRI connectivity for the noise of accelerated reconstruction.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={
        "help_option_names": ["-h", "--help"],
        "max_content_width": 100,
        "token_normalize_func": with_hyphens,
    },
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"ammust {version('ammust')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


for _command in COMMANDS:
    add_command(app, _command)


def main() -> None:
    # As an exception, a termination lets partial outputs be removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    tune_process()
    app(prog_name="ammust")
