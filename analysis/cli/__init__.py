"""The `ammust` command line. It only declares options, so that `--help` answers at once."""

import os
import signal
import sys
from typing import Annotated

import typer
from typer import Option

from analysis.cli.declaring import add_command
from analysis.settings import commands, groups

app = typer.Typer(
    help="Find the correlations that an accelerated MRI reconstruction puts into your images.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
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


add_command(
    app, "demo", "Simulate a run, audit it, and say where the report is.", commands.DemoOutput
)
add_command(
    app,
    "simulate",
    "Write a simulated run as ISMRMRD, with its truth beside it.",
    commands.SimulationSettings,
)
add_command(
    app,
    "info",
    "Say what a file holds and how it would be reconstructed.",
    commands.Input,
    commands.AsJson,
    *groups.METHOD,
    *groups.SCAN,
)
add_command(
    app,
    "recon",
    "Reconstruct the series only.",
    commands.Input,
    commands.Output,
    *groups.RECONSTRUCTION,
)
add_command(
    app,
    "audit",
    "Write the series, its induced correlations, the connections that survive them, and a report.",
    commands.Input,
    commands.Output,
    *groups.AUDIT,
)
add_command(
    app,
    "study",
    "Audit every run under a folder or in a table, and report on the group.",
    commands.StudySettings,
    commands.ManyRuns,
    *groups.AUDIT,
)
add_command(
    app,
    "compare",
    "Set protocols side by side before scanning, from one fully sampled or calibration scan.",
    commands.Input,
    commands.Output,
    commands.ComparedProtocols,
    groups.MethodSettings,
    groups.ArraySettings,
    groups.LayoutSettings,
    groups.CorrectionSettings,
)
add_command(
    app,
    "seed",
    "Add seed maps to a saved audit, without the raw data.",
    commands.SavedFolder,
    groups.SeedSettings,
)
add_command(
    app,
    "bids",
    "Audit a BIDS dataset with its fMRIPrep results, as a BIDS App.",
    commands.BidsSettings,
    commands.ManyRuns,
    *groups.AUDIT,
)
add_command(
    app,
    "null",
    "Write a series of thermal noise alone, to run through any pipeline.",
    commands.SavedFolder,
    commands.NullSettings,
)


def main() -> None:
    # As an exception, a termination lets partial outputs be removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # We thread above BLAS. Its own threads spin, which costs up to tenfold on a shared machine.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    app(prog_name="ammust")
