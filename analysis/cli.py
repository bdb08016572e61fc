"""The `ammust` command line. It only declares options, so that `--help` answers at once."""

import os
import signal
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer
from typer import Argument, Option

app = typer.Typer(
    help="Find the correlations that an accelerated MRI reconstruction puts into your images.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


Input = Annotated[Path, Argument(metavar="INPUT", help="ISMRMRD, NumPy, MATLAB or BART file.")]
Folder = Annotated[Path, Option("-o", "--output", metavar="DIR", help="Folder for the results.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]
Axes = Annotated[
    str | None,
    Option(
        "--axes",
        metavar="x,y,coil",
        help="Axes of a bare array: x (readout), y (phase encoding), coil, slice, time.",
    ),
]
Variable = Annotated[
    str | None, Option("--variable", metavar="NAME", help="Which array of the file to read.")
]
Domain = Annotated[
    str | None,
    Option("--domain", metavar="kspace|image", help="What a bare array holds; kspace by default."),
]
Accelerate = Annotated[
    int, Option("--accelerate", metavar="R", help="Keep every R-th line of fully sampled data.")
]
CalibrationLines = Annotated[
    int,
    Option(
        "--calibration-lines", metavar="N", help="Central lines that calibrate when undersampling."
    ),
]
Sampling = Annotated[
    str,
    Option(
        "--sampling", metavar="regular|variable-density", help="Which lines --accelerate keeps."
    ),
]
RegularFactor = Annotated[
    int,
    Option("--regular-factor", metavar="R2", help="Draw variable-density lines from every R2-th."),
]
AccelerateReadout = Annotated[
    int, Option("--accelerate-readout", metavar="R", help="Keep every R-th readout sample too.")
]
KeepCalibration = Annotated[
    bool, Option("--keep-calibration", help="Leave the calibration lines in the frames.")
]
VoxelSize = Annotated[
    str | None, Option("--voxel-size", metavar="X,Y,Z", help="In mm, for a file without geometry.")
]
Period = Annotated[float | None, Option("--tr", metavar="SECONDS", help="Time between frames.")]
MethodName = Annotated[
    str,
    Option(
        "--method",
        metavar="NAME",
        help="sense, ml-sense, cs-sense, sparse-sense, nlinv, grappa, sos, ... An unknown name "
        "lists all.",
    ),
]
Maps = Annotated[
    str | None,
    Option(
        "--maps",
        metavar="FILE|NAME",
        help="Sensitivities: a file, or espirit (default), rss, average, nlinv.",
    ),
]
MapsAxes = Annotated[
    str | None, Option("--maps-axes", metavar="x,y,coil", help="Axes of the file of sensitivities.")
]
Noise = Annotated[
    str | None,
    Option(
        "--noise",
        metavar="FILE|NAME",
        help="Noise samples or a covariance, or auto (default), scan, background, series, eq23, "
        "corners, white.",
    ),
]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="A setting of the method, such as tikhonov=0.01, assumed_noise=white or "
        "filter=hann. Repeatable; `ammust info` lists them.",
    ),
]
Fwhm = Annotated[float, Option("--fwhm", metavar="MM", help="Gaussian smoothing.")]
InPlane = Annotated[bool, Option("--in-plane", help="Smooth within slices only.")]
Preserve = Annotated[
    str, Option("--preserve", metavar="mean|variance", help="What smoothing keeps.")
]
SeedVoxels = Annotated[
    list[str] | None,
    Option(
        "--seed-voxel", metavar="I,J,K", help="A seed at indices of the written NIfTI. Repeatable."
    ),
]
SeedPoints = Annotated[
    list[str] | None,
    Option("--seed-mm", metavar="X,Y,Z", help="A seed in scanner coordinates (RAS). Repeatable."),
]


def _run(command: str, options: dict[str, Any]) -> None:
    from ammust import InputError
    from analysis import commands

    try:
        getattr(commands, command)(SimpleNamespace(**options))
    except (InputError, OSError) as error:
        _fail(str(error))
    except MemoryError:
        _fail("There is not enough memory. Use fewer slices or coils, or a larger machine.")


def _fail(message: str) -> None:
    typer.echo(f"Error: {message}", err=True)
    raise typer.Exit(2)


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


@app.command()
def demo(output: Folder = Path("ammust-demo"), overwrite: Overwrite = False) -> None:
    """Simulate a run, audit it, and say where the report is."""
    _run("demo", locals())


@app.command()
def simulate(
    output: Annotated[Path, Option("-o", "--output", metavar="FILE.h5", help="The file to write.")],
    phantom: Annotated[str, Option(metavar="brain|shepp-logan", help="The object.")] = "brain",
    matrix: Annotated[str, Option(metavar="N|X,Y", help="Readout and phase size.")] = "96",
    slices: Annotated[int, Option(metavar="N", help="Slices of 2.5 mm.")] = 1,
    coils: Annotated[int, Option(metavar="N", help="Loop coils around the head.")] = 8,
    frames: Annotated[int, Option(metavar="N", help="Length of the run.")] = 100,
    accelerate: Annotated[int, Option(metavar="R", help="Acquire every R-th line.")] = 3,
    calibration_lines: CalibrationLines = 24,
    sampling: Sampling = "regular",
    regular_factor: RegularFactor = 1,
    oversampling: Annotated[int, Option(metavar="N", help="Readout oversampling.")] = 1,
    partial_fourier: Annotated[float, Option(metavar="SHARE", help="Lines acquired.")] = 1.0,
    snr: Annotated[
        float, Option("--snr", metavar="SNR", help="At the centre, unaccelerated.")
    ] = 80.0,
    tr: Period = 1.0,
    networks: Annotated[int, Option(metavar="0|1|2", help="Pairs of connected regions.")] = 2,
    network_amplitude: Annotated[
        float, Option(metavar="SHARE", help="Their signal over the intensity.")
    ] = 0.02,
    random_seed: Annotated[int, Option(metavar="N", help="Seed of the random numbers.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Write a simulated run as ISMRMRD, with its truth beside it."""
    _run("simulate", locals())


@app.command()
def info(
    source: Input,
    as_json: Annotated[bool, Option("--json", help="Answer in JSON.")] = False,
    method: MethodName = "sense",
    accelerate: Accelerate = 1,
    calibration_lines: CalibrationLines = 24,
    sampling: Sampling = "regular",
    regular_factor: RegularFactor = 1,
    accelerate_readout: AccelerateReadout = 1,
    keep_calibration: KeepCalibration = False,
    maps: Maps = None,
    maps_axes: MapsAxes = None,
    noise: Noise = None,
    settings: Settings = None,
    axes: Axes = None,
    variable: Variable = None,
    domain: Domain = None,
    voxel_size: VoxelSize = None,
    tr: Period = None,
) -> None:
    """Say what a file holds and how it would be reconstructed."""
    _run("info", locals())


@app.command()
def recon(
    source: Input,
    output: Folder,
    method: MethodName = "sense",
    accelerate: Accelerate = 1,
    calibration_lines: CalibrationLines = 24,
    sampling: Sampling = "regular",
    regular_factor: RegularFactor = 1,
    accelerate_readout: AccelerateReadout = 1,
    keep_calibration: KeepCalibration = False,
    maps: Maps = None,
    maps_axes: MapsAxes = None,
    noise: Noise = None,
    settings: Settings = None,
    axes: Axes = None,
    variable: Variable = None,
    domain: Domain = None,
    voxel_size: VoxelSize = None,
    tr: Period = None,
    fwhm: Fwhm = 0.0,
    in_plane: InPlane = False,
    preserve: Preserve = "mean",
    overwrite: Overwrite = False,
) -> None:
    """Reconstruct the series only."""
    _run("reconstruct", locals())


@app.command()
def audit(
    source: Input,
    output: Folder,
    method: MethodName = "sense",
    accelerate: Accelerate = 1,
    calibration_lines: CalibrationLines = 24,
    sampling: Sampling = "regular",
    regular_factor: RegularFactor = 1,
    accelerate_readout: AccelerateReadout = 1,
    keep_calibration: KeepCalibration = False,
    maps: Maps = None,
    maps_axes: MapsAxes = None,
    noise: Noise = None,
    settings: Settings = None,
    axes: Axes = None,
    variable: Variable = None,
    domain: Domain = None,
    voxel_size: VoxelSize = None,
    tr: Period = None,
    fwhm: Fwhm = 0.0,
    in_plane: InPlane = False,
    preserve: Preserve = "mean",
    seed_voxel: SeedVoxels = None,
    seed_mm: SeedPoints = None,
    replicas: Annotated[
        int, Option(metavar="N", help="Random draws, where maps are sampled.")
    ] = 200,
    sampled: Annotated[
        bool, Option("--sampled", help="Take the maps from pseudo-replicas.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write the series, its g-factor and induced correlations, and a report."""
    _run("audit", locals())


@app.command()
def seed(
    folder: Annotated[Path, Argument(metavar="DIR", help="An audit's folder, or its model file.")],
    seed_voxel: SeedVoxels = None,
    seed_mm: SeedPoints = None,
) -> None:
    """Add seed maps to a saved audit, without the raw data."""
    _run("seed", locals())


def main() -> None:
    # As an exception, a termination lets partial outputs be removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # We thread above BLAS. Its own threads spin, which costs up to tenfold on a shared machine.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    app(prog_name="ammust")
