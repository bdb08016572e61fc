"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


class Source:
    source: Annotated[
        Path,
        Argument(
            metavar="INPUT", help="ISMRMRD, Siemens twix, fastMRI, NumPy, MATLAB or BART file."
        ),
    ]


class Output:
    output: Annotated[Path, Option("-o", "--output", metavar="DIR", help="Folder for the results.")]
    overwrite: Annotated[bool, Option("--overwrite", help="Replace earlier results.")] = False


class DemoOutput:
    output: Annotated[
        Path, Option("-o", "--output", metavar="DIR", help="Folder for the results.")
    ] = Path("ammust-demo")
    overwrite: Annotated[bool, Option("--overwrite", help="Replace earlier results.")] = False


class SavedFolder:
    folder: Annotated[Path, Argument(metavar="DIR", help="An audit's folder, or its model file.")]


class AsJson:
    as_json: Annotated[bool, Option("--json", help="Answer in JSON.")] = False


class Arrays:
    axes: Annotated[
        str | None,
        Option(
            "--axes",
            metavar="x,y,coil",
            help="Axes of a bare array: x (readout), y (phase encoding), coil, slice, time.",
        ),
    ] = None
    variable: Annotated[
        str | None, Option("--variable", metavar="NAME", help="Which array of the file to read.")
    ] = None
    domain: Annotated[
        str | None,
        Option(
            "--domain", metavar="kspace|image", help="What a bare array holds; kspace by default."
        ),
    ] = None
    voxel_size: Annotated[
        str | None,
        Option("--voxel-size", metavar="X,Y,Z", help="In mm, for a file without geometry."),
    ] = None


class FrameTime:
    tr: Annotated[float | None, Option("--tr", metavar="SECONDS", help="Time between frames.")] = (
        None
    )


class Acceleration:
    accelerate: Annotated[
        int, Option("--accelerate", metavar="R", help="Keep every R-th line of fully sampled data.")
    ] = 1


class Undersampling:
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
    accelerate_readout: Annotated[
        int, Option("--accelerate-readout", metavar="R", help="Keep every R-th readout sample too.")
    ] = 1
    keep_calibration: Annotated[
        bool, Option("--keep-calibration", help="Leave the calibration lines in the frames.")
    ] = False


class MethodChoice:
    method: Annotated[
        str,
        Option(
            "--method",
            metavar="NAME",
            help="sense, ml-sense, cs-sense, sparse-sense, nlinv, grappa, sos, ... An unknown name "
            "lists all.",
        ),
    ] = "sense"


class MethodSettings:
    maps: Annotated[
        str | None,
        Option(
            "--maps",
            metavar="FILE|NAME",
            help="Sensitivities: a file, or espirit (default), rss, average, nlinv.",
        ),
    ] = None
    maps_axes: Annotated[
        str | None,
        Option("--maps-axes", metavar="x,y,coil", help="Axes of the file of sensitivities."),
    ] = None
    noise: Annotated[
        str | None,
        Option(
            "--noise",
            metavar="FILE|NAME",
            help="Noise samples or a covariance, or auto (default), scan, background, series, "
            "eq23, corners, white.",
        ),
    ] = None
    settings: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=VALUE",
            help="A setting of the method, such as tikhonov=0.01, assumed_noise=white or "
            "filter=hann. Repeatable; `ammust info` lists them.",
        ),
    ] = None


class Smoothing:
    fwhm: Annotated[float, Option("--fwhm", metavar="MM", help="Gaussian smoothing.")] = 0.0
    in_plane: Annotated[bool, Option("--in-plane", help="Smooth within slices only.")] = False
    preserve: Annotated[
        str, Option("--preserve", metavar="mean|variance", help="What smoothing keeps.")
    ] = "mean"


class Seeds:
    seed_voxel: Annotated[
        list[str] | None,
        Option(
            "--seed-voxel",
            metavar="I,J,K",
            help="A seed at indices of the written NIfTI. Repeatable.",
        ),
    ] = None
    seed_mm: Annotated[
        list[str] | None,
        Option(
            "--seed-mm", metavar="X,Y,Z", help="A seed in scanner coordinates (RAS). Repeatable."
        ),
    ] = None


class Replicas:
    replicas: Annotated[int, Option(metavar="N", help="Random draws, where maps are sampled.")] = (
        200
    )
    sampled: Annotated[bool, Option("--sampled", help="Take the maps from pseudo-replicas.")] = (
        False
    )
