"""The options for regions and the temporal pipeline."""

from pathlib import Path
from typing import Annotated

from typer import Option


class ConnectivityOptions:
    atlas: Annotated[
        Path | None, Option("--atlas", metavar="FILE", help="A label image of regions.")
    ] = None
    atlas_names: Annotated[
        Path | None, Option("--atlas-names", metavar="FILE", help="A table of the labels' names.")
    ] = None
    spheres: Annotated[
        Path | None,
        Option(
            "--spheres", metavar="FILE", help="A table of regions' centres: x, y, z (RAS mm), name."
        ),
    ] = None
    radius: Annotated[
        float | None, Option("--radius", metavar="MM", help="The radius of the spheres.")
    ] = None
    drop: Annotated[
        int, Option("--drop", metavar="N", help="Leave the first frames out of the tests.")
    ] = 0
    slice_timing: Annotated[
        bool, Option("--slice-timing", help="Bring the slices to a common time.")
    ] = False
    detrend: Annotated[bool, Option("--detrend", help="Remove a linear trend.")] = False
    high_pass: Annotated[
        float | None,
        Option("--high-pass", metavar="HZ", help="Keep frequencies above this, such as 0.01."),
    ] = None
    low_pass: Annotated[
        float | None,
        Option("--low-pass", metavar="HZ", help="Keep frequencies below this, such as 0.1."),
    ] = None
    confounds: Annotated[
        Path | None,
        Option("--confounds", metavar="FILE", help="A table to regress out, a row for each frame."),
    ] = None
    confound_columns: Annotated[
        list[str] | None,
        Option(
            "--confound-columns", metavar="A,B", help="Its columns, by name or as in 'trans_*'."
        ),
    ] = None
    global_signal: Annotated[
        bool, Option("--global-signal", help="Regress out the mean over the object.")
    ] = False
