"""The options of `ammust simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Option


class Simulate:
    output: Annotated[Path, Option("-o", "--output", metavar="FILE.h5", help="The file to write.")]
    phantom: Annotated[str, Option(metavar="brain|shepp-logan", help="The object.")] = "brain"
    matrix: Annotated[str, Option(metavar="N|X,Y", help="Readout and phase size.")] = "96"
    slices: Annotated[int, Option(metavar="N", help="Slices of 2.5 mm.")] = 1
    coils: Annotated[int, Option(metavar="N", help="Loop coils around the head.")] = 8
    frames: Annotated[int, Option(metavar="N", help="Length of the run.")] = 100
    accelerate: Annotated[int, Option(metavar="R", help="Acquire every R-th line.")] = 3
    calibration_lines: Annotated[
        int,
        Option(
            "--calibration-lines",
            metavar="N",
            help="Central lines that calibrate when undersampling.",
        ),
    ] = 24
    sampling: Annotated[
        str,
        Option(
            "--sampling", metavar="regular|variable-density", help="Which lines --accelerate keeps."
        ),
    ] = "regular"
    regular_factor: Annotated[
        int,
        Option(
            "--regular-factor", metavar="R2", help="Draw variable-density lines from every R2-th."
        ),
    ] = 1
    oversampling: Annotated[int, Option(metavar="N", help="Readout oversampling.")] = 1
    partial_fourier: Annotated[float, Option(metavar="SHARE", help="Lines acquired.")] = 1.0
    snr: Annotated[float, Option("--snr", metavar="SNR", help="At the centre, unaccelerated.")] = (
        80.0
    )
    tr: Annotated[float | None, Option("--tr", metavar="SECONDS", help="Time between frames.")] = (
        1.0
    )
    networks: Annotated[int, Option(metavar="0|1|2", help="Pairs of connected regions.")] = 2
    network_amplitude: Annotated[
        float, Option(metavar="SHARE", help="Their signal over the intensity.")
    ] = 0.02
    random_seed: Annotated[int, Option(metavar="N", help="Seed of the random numbers.")] = 0
    overwrite: Annotated[bool, Option("--overwrite", help="Replace earlier results.")] = False
