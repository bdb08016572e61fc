"""`ammust study`."""

import sys

import typer

from analysis.cli.declaring import Options
from analysis.cli.terminal import warn
from analysis.studies.running import run_study
from analysis.studies.settings import DECLARED


def study(options: Options) -> None:
    result = run_study(
        options.source,
        options.output,
        {name: getattr(options, name) for name in DECLARED},
        workers=options.workers,
        scheduler=options.scheduler,
        overwrite=options.overwrite,
        tell=lambda line: print(line, file=sys.stderr),
    )
    warn(result.summary["warnings"])
    print(f"{result.summary['finding']}\nTable: {result.table}\nReport: {result.report}")
    if result.failures:
        raise typer.Exit(1)
