"""The options of `ammust compare`."""

import inspect
from typing import Annotated, Any

from typer import Option

from analysis.cli.layout_options import LayoutOptions


def _listed(flag: str, example: str, about: str) -> Any:
    return Option(flag, metavar=example, help=about)


class Protocols:
    accelerations: Annotated[str, _listed("--accelerate", "R,...", "In-plane accelerations.")] = (
        "1,2,3,4"
    )
    directions: Annotated[
        str,
        _listed(
            "--direction",
            "acquired,swapped",
            "Phase encoding as acquired, or swapped with the readout.",
        ),
    ] = "acquired"
    widths: Annotated[str, _listed("--fwhm", "MM,...", "Widths of Gaussian smoothing.")] = "0"
    in_plane: Annotated[bool, Option("--in-plane", help="Smooth within slices only.")] = False
    methods: Annotated[str, _listed("--method", "NAME,...", "Reconstruction methods.")] = "sense"
    factors: Annotated[str, _listed("--multiband", "N,...", "Multiband factors.")] = "1"
    shifts: Annotated[
        str | None,
        _listed("--caipi-shift", "1/3,...", "Shares of the field of view; by default 1/(N × R)."),
    ] = None
    calibration_lines: Annotated[
        int, Option("--calibration-lines", metavar="N", help="Central lines that calibrate.")
    ] = 24
    frames: Annotated[int, Option("--frames", metavar="N", help="Length of the planned run.")] = 300
    physiological_share: Annotated[
        float,
        Option(
            "--physiological-share",
            metavar="SHARE",
            help="The part of each voxel's variance that is not thermal noise.",
        ),
    ] = 0.0


# Here --multiband and --caipi-shift describe the protocols, not the file.
_OF_THE_FILE = {
    name: annotation
    for name, annotation in inspect.get_annotations(LayoutOptions).items()
    if name not in ("multiband", "caipi_shift")
}
FileLayout = type("FileLayout", (LayoutOptions,), {"__annotations__": _OF_THE_FILE})
