"""The options of `ammust study`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


class StudyOptions:
    source: Annotated[
        Path,
        Argument(
            metavar="DIR|TABLE",
            help="A folder of raw runs, or a table with a column 'input' and columns of options.",
        ),
    ]
    output: Annotated[
        Path,
        Option("-o", "--output", metavar="DIR", help="Folder for the results. A study resumes."),
    ]
    overwrite: Annotated[bool, Option("--overwrite", help="Audit finished runs again.")] = False
    workers: Annotated[
        int | None,
        Option(
            "--workers",
            metavar="N",
            help="Runs at a time; by default one for each core and 4 GB of memory.",
        ),
    ] = None
    scheduler: Annotated[
        str | None,
        Option("--scheduler", metavar="ADDRESS", help="Use the workers of this Dask scheduler."),
    ] = None
