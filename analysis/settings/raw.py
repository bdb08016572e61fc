"""The settings that read and reconstruct raw data."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from analysis.settings.declaring import group, raw_setting, setting


@group
class MethodChoice:
    """Raw data: the reconstruction"""

    method: str = raw_setting(
        "sense",
        "NAME",
        "sense, ml-sense, cs-sense, sparse-sense, nlinv, grappa, sos, command, ... An unknown "
        "name lists all.",
    )


@group
class MethodSettings:
    """Raw data: the reconstruction"""

    maps: Any = raw_setting(
        None,
        "FILE|NAME",
        "Sensitivities: a file, or espirit (default), rss, average, nlinv.",
        kind=str,
    )
    maps_axes: str | None = raw_setting(None, "x,y,coil", "Axes of the file of sensitivities.")
    noise: Any = setting(
        None,
        "FILE|NAME",
        "Noise samples or a covariance, or auto (default), scan, empty-frames, background, "
        "series, eq23, corners, white.",
        kind=str,
    )
    method_settings: Sequence[str] = raw_setting(
        (),
        "NAME=VALUE",
        "A setting of the method, such as tikhonov=0.01, assumed_noise=white or filter=hann. "
        "Repeatable; `ammust info` lists them.",
        "--set",
        kind=list[str],
    )
    command: Any = raw_setting(
        None,
        "'PROGRAM ...'",
        "With --method command: a program that reconstructs one slice of one frame, as in 'bart "
        "pics -S {kspace} {maps} {image}'.",
        kind=str,
        runs_code=True,
    )


@group
class OwnStepSettings:
    """Raw data: steps of your own"""

    before: Any = raw_setting(
        None,
        "FILE[:NAME]",
        "A step on zero-filled k-space (slice, coil, ky, kx): weights, or a function or operator "
        "in FILE.py.",
        kind=str,
        runs_code=True,
    )
    after: Any = raw_setting(
        None,
        "FILE[:NAME]",
        "The same on the complex image (slice, y, x), ahead of the smoothing.",
        kind=str,
        runs_code=True,
    )


@group
class SmoothingSettings:
    """Raw data: smoothing of the complex images"""

    fwhm: float = raw_setting(
        0.0, "MM", "FWHM of the Gaussian. To smooth as analysts do, see --smooth."
    )
    in_plane: bool = raw_setting(False, "", "Smooth within slices only.")
    preserve: str = raw_setting("mean", "mean|variance", "What smoothing keeps.")


@group
class CorrectionSettings:
    """Raw data: corrections"""

    ghost: str = raw_setting(
        "auto", "SOURCE", "EPI: measure the ghost by navigators, mean-navigators, data, or none."
    )
    no_regrid: bool = raw_setting(False, "", "EPI: leave ramp samples as they are.")
    partial_fourier: str = raw_setting(
        "zero-fill", "zero-fill|homodyne", "What to do about lines missing on one side of k-space."
    )
    drift: bool = raw_setting(False, "", "Correct the drift of phase and frequency over the run.")
    no_shot_gains: bool = raw_setting(
        False, "", "Multi-shot EPI: leave changes from shot to shot in."
    )
    virtual_coils: int | None = raw_setting(None, "N", "Compress to N coils.")
    field_map: Any = raw_setting(
        None, "FILE", "EPI: a NIfTI map of the field offset, in Hz.", kind=Path
    )
    t2star_map: Any = raw_setting(None, "FILE", "EPI: a NIfTI map of T2*, in seconds.", kind=Path)


@group
class UndersamplingSettings:
    """Raw data: undersampling a full scan"""

    calibration_lines: int = raw_setting(24, "N", "Central lines (ACS) that calibrate.")
    sampling: str = raw_setting(
        "regular", "regular|variable-density", "Which lines --accelerate keeps."
    )
    regular_factor: int = raw_setting(1, "R2", "Draw variable-density lines from every R2-th.")
    accelerate_readout: int = raw_setting(1, "R", "Keep every R-th readout sample too.")
    keep_calibration: bool = raw_setting(False, "", "Leave the calibration lines in the frames.")


@group
class ArraySettings:
    """Raw data: bare arrays"""

    axes: str | None = raw_setting(
        None,
        "x,y,coil",
        "Axes of a bare array: x (readout), y (phase encoding), coil, slice, time.",
    )
    variable: str | None = raw_setting(None, "NAME", "Which array of the file to read.")
    domain: str | None = raw_setting(
        None, "kspace|image", "What a bare array holds; kspace by default."
    )
    voxel_size: str | None = raw_setting(None, "X,Y,Z", "In mm, for a file without geometry.")


@group
class LayoutSettings:
    """Raw data: what the file does not say"""

    echo: int | None = raw_setting(None, "N", "Only this echo, from 1.")
    measurement: int | None = raw_setting(
        None, "N", "Which measurement of a twix file; the last by default."
    )
    as_frames: str | None = raw_setting(None, "average|phase|set", "Make frames of this counter.")
    line_order: str | None = raw_setting(
        None, "time,slice=3,y=64", "Loops of a file without counters, outermost first."
    )
    reversed_lines: str | None = raw_setting(
        None,
        "odd|even|none|NAME",
        "EPI: the echoes read backwards, counted from 0, or a variable with a flag per line.",
    )
    flipped: bool | None = raw_setting(
        None,
        "",
        "EPI: whether the reversed lines are turned round already; by default the data decide.",
        "--flipped/--not-flipped",
    )
    shots: str | None = raw_setting(
        None, "N|NAME", "EPI: interleaved shots, or a variable with each line's shot."
    )
    navigators: str | None = raw_setting(
        None, "NAME", "EPI: the variable that holds the navigators."
    )
    ramp: str | None = raw_setting(
        None,
        "RISE,FLAT,DELAY,DURATION",
        "EPI: the readout gradient and its sampling in µs, as numbers or variables.",
    )
    echo_spacing: float | None = raw_setting(None, "SECONDS", "EPI: time from line to line.")
    shifted_reference: bool | None = raw_setting(
        None,
        "",
        "Multiband: whether the reference carries the CAIPI shift; by default the data decide.",
        "--shifted-reference/--unshifted-reference",
    )
    echo_time: float | None = raw_setting(None, "SECONDS", "Echo time.")


@group
class ReplicaSettings:
    """Raw data: sampled maps"""

    replicas: int = raw_setting(200, "N", "Random draws, where maps are sampled.")
    sampled: bool = raw_setting(False, "", "Take the maps from pseudo-replicas.")
    leakage: str = raw_setting(
        "auto",
        "auto|measured",
        "Measure leakage by changing the object, in the real coil images where there are some. "
        "By default only black boxes need that.",
    )
