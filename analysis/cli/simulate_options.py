"""The options of `ammust simulate`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option


def _option(panel: str, flag: str, metavar: str | None, about: str) -> Any:
    return Option(flag, metavar=metavar, help=about, rich_help_panel=panel)


_signal, _slices = partial(_option, "Object and signal"), partial(_option, "Slices and coils")
_sampling, _epi = partial(_option, "Sampling"), partial(_option, "EPI")


class Simulate:
    output: Annotated[Path, Option("-o", "--output", metavar="FILE.h5", help="The file to write.")]
    frames: Annotated[int, Option(metavar="N", help="Length of the run.")] = 100
    dummy_frames: Annotated[int, Option(metavar="N", help="Flagged frames before it.")] = 0
    tr: Annotated[float, Option("--tr", metavar="SECONDS", help="Time between frames.")] = 1.0
    random_seed: Annotated[int, Option(metavar="N", help="Seed of the random numbers.")] = 0
    overwrite: Annotated[bool, Option("--overwrite", help="Replace earlier results.")] = False

    phantom: Annotated[str, _signal("--phantom", "NAME", "brain, shepp-logan or marker.")] = "brain"
    snr: Annotated[float, _signal("--snr", "SNR", "At the centre, unaccelerated.")] = 80.0
    networks: Annotated[int, _signal("--networks", "0|1|2", "Pairs of connected regions.")] = 2
    network_amplitude: Annotated[
        float, _signal("--network-amplitude", "SHARE", "Their signal over the intensity.")
    ] = 0.02
    physiology: Annotated[
        float, _signal("--physiology", "SHARE", "Each voxel's own signal over its intensity.")
    ] = 0.0
    physiology_memory: Annotated[
        float, _signal("--physiology-memory", "SECONDS", "Its decay time; 0 for white.")
    ] = 3.0
    phase_drift: Annotated[
        float, _signal("--phase-drift", "RADIANS", "Change of the global phase over the run.")
    ] = 0.0

    matrix: Annotated[str, _slices("--matrix", "N|X,Y", "Readout and phase size.")] = "96"
    slices: Annotated[int, _slices("--slices", "N", "Slices, without gaps.")] = 1
    slice_thickness: Annotated[float, _slices("--slice-thickness", "MM", "Of each.")] = 2.5
    orientation: Annotated[
        str, _slices("--orientation", "NAME", "axial, coronal, sagittal or oblique.")
    ] = "axial"
    phase_encoding: Annotated[
        str | None, _slices("--phase-encoding", "AP", "AP, PA, RL, LR, SI or IS, within the slice.")
    ] = None
    slice_order: Annotated[
        str, _slices("--slice-order", "NAME", "ascending, descending or interleaved.")
    ] = "ascending"
    coils: Annotated[int, _slices("--coils", "N", "Loop coils around the head.")] = 8
    coil_array: Annotated[
        str | None,
        _slices("--coil-array", "rings|helmet", "By default rings for single-band axial slices."),
    ] = None

    accelerate: Annotated[int, _sampling("--accelerate", "R", "Acquire every R-th line.")] = 3
    multiband: Annotated[int, _sampling("--multiband", "N", "Slices excited together.")] = 1
    caipi_shift: Annotated[
        str | None,
        _sampling("--caipi-shift", "1/3", "Share of the field of view; by default 1/(N × R)."),
    ] = None
    calibration_lines: Annotated[
        int, _sampling("--calibration-lines", "N", "Central lines of the reference scan.")
    ] = 24
    reference: Annotated[
        str | None, _sampling("--reference", "epi|gre", "Its readout; by default that of the run.")
    ] = None
    sampling: Annotated[
        str, _sampling("--sampling", "NAME", "regular or variable-density lines.")
    ] = "regular"
    regular_factor: Annotated[
        int, _sampling("--regular-factor", "R2", "Draw variable-density lines from every R2-th.")
    ] = 1
    oversampling: Annotated[
        int | None, _sampling("--oversampling", "N", "Of the readout; by default 1, or 2 for EPI.")
    ] = None
    partial_fourier: Annotated[
        float, _sampling("--partial-fourier", "SHARE", "Lines acquired.")
    ] = 1.0

    epi: Annotated[bool, _epi("--epi", None, "Read every other line backwards.")] = False
    ramp_sampling: Annotated[
        bool, _epi("--ramp-sampling/--flat-top", None, "Sample on the gradient's ramps too.")
    ] = True
    ghost: Annotated[float, _epi("--ghost", "RADIANS", "Phase between the polarities.")] = 0.4
    ghost_drift: Annotated[float, _epi("--ghost-drift", "RADIANS", "Its change over the run.")] = (
        0.0
    )
    navigators: Annotated[int, _epi("--navigators", "N", "In each shot; 0 for none.")] = 3
    shots: Annotated[int, _epi("--shots", "N", "Interleaved shots.")] = 1
