"""`ammust study`."""

import sys

import typer

from analysis.cli.commands import settings_of
from analysis.cli.declaring import Options
from analysis.cli.terminal import warn
from analysis.settings.messages import as_flags
from analysis.studies.running import run_study


def run(options: Options) -> None:
    result = run_study(
        options.source,
        options.output,
        settings_of(options),
        workers=options.workers,
        scheduler=options.scheduler,
        overwrite=options.overwrite,
        tell=lambda line: print(as_flags(line), file=sys.stderr),
    )
    warn(result.summary["warnings"])
    print(f"{as_flags(result.summary['finding'])}\nTable: {result.table}\nReport: {result.report}")
    if result.failures:
        raise typer.Exit(1)
