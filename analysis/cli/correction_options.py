"""The options for the corrections before and after a method."""

from pathlib import Path
from typing import Annotated

from typer import Option

_PANEL = "Corrections"


class CorrectionOptions:
    ghost: Annotated[
        str,
        Option(
            "--ghost",
            metavar="SOURCE",
            help="EPI: measure the ghost by navigators, mean-navigators, data, or none.",
            rich_help_panel=_PANEL,
        ),
    ] = "auto"
    no_regrid: Annotated[
        bool,
        Option("--no-regrid", help="EPI: leave ramp samples as they are.", rich_help_panel=_PANEL),
    ] = False
    partial_fourier: Annotated[
        str,
        Option(
            "--partial-fourier",
            metavar="zero-fill|homodyne",
            help="What to do about lines missing on one side of k-space.",
            rich_help_panel=_PANEL,
        ),
    ] = "zero-fill"
    drift: Annotated[
        bool,
        Option(
            "--drift",
            help="Hold the global phase of each slice and shot still over time.",
            rich_help_panel=_PANEL,
        ),
    ] = False
    virtual_coils: Annotated[
        int | None,
        Option("--virtual-coils", metavar="N", help="Compress to N coils.", rich_help_panel=_PANEL),
    ] = None
    field_map: Annotated[
        Path | None,
        Option(
            "--field-map",
            metavar="FILE",
            help="EPI: a NIfTI map of the field offset, in Hz.",
            rich_help_panel=_PANEL,
        ),
    ] = None
    t2star_map: Annotated[
        Path | None,
        Option(
            "--t2star-map",
            metavar="FILE",
            help="EPI: a NIfTI map of T2*, in seconds.",
            rich_help_panel=_PANEL,
        ),
    ] = None
