"""The settings of an audit, by task."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from analysis.settings.declaring import group, setting


@group
class RegionSettings:
    """Regions of interest (ROIs)"""

    atlas: Any = setting(
        None, "FILE", "A label image, on the run's grid or in a template's space.", kind=Path
    )
    atlas_names: str | Path | None = setting(
        None, "FILE", "A table of the labels' names.", kind=Path
    )
    spheres: Any = setting(
        None, "FILE", "A table of regions' centres: x, y, z (RAS mm), name.", kind=Path
    )
    radius: float | None = setting(None, "MM", "The radius of the spheres.")
    regions_aligned: bool = setting(
        False,
        "",
        "Insist that the regions lie in this run's coordinates, whatever their file suggests.",
    )


@group
class SeedSettings:
    """Seeds"""

    seed_voxel: Sequence[Any] = setting(
        (), "I,J,K", "A seed at indices of the written NIfTI. Repeatable.", kind=list[str]
    )
    seed_mm: Sequence[Any] = setting(
        (), "X,Y,Z", "A seed in RAS mm, in the space of the regions. Repeatable.", kind=list[str]
    )


@group
class PipelineSettings:
    """Cleaning of the time series"""

    drop: int = setting(0, "N", "Leave the first frames out of the tests.")
    slice_timing: bool = setting(False, "", "Bring the slices to a common time.")
    detrend: bool = setting(False, "", "Remove a linear trend.")
    high_pass: float | None = setting(None, "HZ", "Keep frequencies above this, such as 0.01.")
    low_pass: float | None = setting(None, "HZ", "Keep frequencies below this, such as 0.1.")
    confounds: Any = setting(
        None, "FILE", "A table to regress out, a row for each frame.", kind=Path
    )
    confound_columns: Sequence[str] = setting(
        (), "A,B", "Its columns, by name or as in 'trans_*'.", kind=list[str]
    )
    global_signal: bool = setting(False, "", "Regress out the mean over the head.")
    censor: str | float | None = setting(
        None,
        "MM|COLUMN",
        "Leave out frames whose framewise displacement exceeds this, or that a column of the "
        "confounds flags, such as 'motion_outlier*'.",
        kind=str,
    )
    cleaning: str = setting(
        "nilearn",
        "nilearn|xcp-d",
        "Whose filter and censoring to follow: order 5 with odd padding, or order 2 with constant.",
    )


@group
class PreprocessingSettings:
    """Motion, registration and fMRIPrep"""

    fmriprep: str | Path | None = setting(
        None, "DIR", "fMRIPrep's results: this run's transforms, confounds and mask.", kind=Path
    )
    space: str | None = setting(
        None,
        "NAME",
        "The space of the regions, such as MNI152NLin2009cAsym or T1w, where their name does not "
        "say.",
    )
    realign: bool = setting(False, "", "Estimate head motion, and correct it.")
    motion: str | Path | None = setting(
        None, "FILE", "Each frame's motion, from fMRIPrep, MCFLIRT, AFNI or SPM.", kind=Path
    )
    transform: Sequence[str | Path] = setting(
        (),
        "FILE",
        "From the run towards the space of the regions and seeds. Repeat it in that order.",
        kind=list[str],
    )
    interpolation: str = setting("cubic", "cubic|linear|nearest", "How frames are resampled.")
    smooth: float = setting(
        0.0, "MM", "FWHM of Gaussian smoothing of the magnitudes, after resampling."
    )


@group
class SliceSignalSettings:
    """Multiband (SMS)"""

    remove_slice_signal: bool = setting(
        False,
        "",
        "Take the signal that simultaneous slices share out of the corrected connectivity.",
    )


@group
class ProtocolSettings:
    """The protocol"""

    accelerate: float = setting(
        1,
        "R",
        "Raw data: keep every R-th line of full sampling. NIfTI: the in-plane acceleration, as a "
        "hint.",
    )
    tr: float | None = setting(None, "SECONDS", "Time between frames.")
    multiband: int | None = setting(None, "N", "Slices excited together.")
    caipi_shift: str | None = setting(
        None, "1/3", "Shift from band to band, as a share of the field of view."
    )


@group
class ImageSettings:
    """The protocol"""

    phase_encoding: str | None = setting(
        None, "i|j|k|AP", "For a NIfTI series: its phase-encoding axis, where no sidecar gives it."
    )


@group
class MethodChoice:
    """Raw data: the reconstruction"""

    method: str = setting(
        "sense",
        "NAME",
        "sense, ml-sense, cs-sense, sparse-sense, nlinv, grappa, sos, ... An unknown name "
        "lists all.",
    )


@group
class MethodSettings:
    """Raw data: the reconstruction"""

    maps: Any = setting(
        None,
        "FILE|NAME",
        "Sensitivities: a file, or espirit (default), rss, average, nlinv.",
        kind=str,
    )
    maps_axes: str | None = setting(None, "x,y,coil", "Axes of the file of sensitivities.")
    noise: Any = setting(
        None,
        "FILE|NAME",
        "Noise samples or a covariance, or auto (default), scan, empty-frames, background, "
        "series, eq23, corners, white.",
        kind=str,
    )
    method_settings: Sequence[str] = setting(
        (),
        "NAME=VALUE",
        "A setting of the method, such as tikhonov=0.01, assumed_noise=white or filter=hann. "
        "Repeatable; `ammust info` lists them.",
        "--set",
        kind=list[str],
    )


@group
class SmoothingSettings:
    """Raw data: smoothing of the complex images"""

    fwhm: float = setting(
        0.0, "MM", "FWHM of the Gaussian. To smooth as analysts do, see --smooth."
    )
    in_plane: bool = setting(False, "", "Smooth within slices only.")
    preserve: str = setting("mean", "mean|variance", "What smoothing keeps.")


@group
class CorrectionSettings:
    """Raw data: corrections"""

    ghost: str = setting(
        "auto", "SOURCE", "EPI: measure the ghost by navigators, mean-navigators, data, or none."
    )
    no_regrid: bool = setting(False, "", "EPI: leave ramp samples as they are.")
    partial_fourier: str = setting(
        "zero-fill", "zero-fill|homodyne", "What to do about lines missing on one side of k-space."
    )
    drift: bool = setting(False, "", "Correct the drift of phase and frequency over the run.")
    no_shot_gains: bool = setting(False, "", "Multi-shot EPI: leave changes from shot to shot in.")
    virtual_coils: int | None = setting(None, "N", "Compress to N coils.")
    field_map: Any = setting(
        None, "FILE", "EPI: a NIfTI map of the field offset, in Hz.", kind=Path
    )
    t2star_map: Any = setting(None, "FILE", "EPI: a NIfTI map of T2*, in seconds.", kind=Path)


@group
class UndersamplingSettings:
    """Raw data: undersampling a full scan"""

    calibration_lines: int = setting(24, "N", "Central lines (ACS) that calibrate.")
    sampling: str = setting(
        "regular", "regular|variable-density", "Which lines --accelerate keeps."
    )
    regular_factor: int = setting(1, "R2", "Draw variable-density lines from every R2-th.")
    accelerate_readout: int = setting(1, "R", "Keep every R-th readout sample too.")
    keep_calibration: bool = setting(False, "", "Leave the calibration lines in the frames.")


@group
class ArraySettings:
    """Raw data: bare arrays"""

    axes: str | None = setting(
        None,
        "x,y,coil",
        "Axes of a bare array: x (readout), y (phase encoding), coil, slice, time.",
    )
    variable: str | None = setting(None, "NAME", "Which array of the file to read.")
    domain: str | None = setting(
        None, "kspace|image", "What a bare array holds; kspace by default."
    )
    voxel_size: str | None = setting(None, "X,Y,Z", "In mm, for a file without geometry.")


@group
class LayoutSettings:
    """Raw data: what the file does not say"""

    echo: int | None = setting(None, "N", "Only this echo, from 1.")
    measurement: int | None = setting(
        None, "N", "Which measurement of a twix file; the last by default."
    )
    as_frames: str | None = setting(None, "average|phase|set", "Make frames of this counter.")
    line_order: str | None = setting(
        None, "time,slice=3,y=64", "Loops of a file without counters, outermost first."
    )
    reversed_lines: str | None = setting(
        None,
        "odd|even|none|NAME",
        "EPI: the echoes read backwards, counted from 0, or a variable with a flag per line.",
    )
    flipped: bool | None = setting(
        None,
        "",
        "EPI: whether the reversed lines are turned round already; by default the data decide.",
        "--flipped/--not-flipped",
    )
    shots: str | None = setting(
        None, "N|NAME", "EPI: interleaved shots, or a variable with each line's shot."
    )
    navigators: str | None = setting(None, "NAME", "EPI: the variable that holds the navigators.")
    ramp: str | None = setting(
        None,
        "RISE,FLAT,DELAY,DURATION",
        "EPI: the readout gradient and its sampling in µs, as numbers or variables.",
    )
    echo_spacing: float | None = setting(None, "SECONDS", "EPI: time from line to line.")
    shifted_reference: bool | None = setting(
        None,
        "",
        "Multiband: whether the reference carries the CAIPI shift; by default the data decide.",
        "--shifted-reference/--unshifted-reference",
    )
    echo_time: float | None = setting(None, "SECONDS", "Echo time.")


@group
class ReplicaSettings:
    """Raw data: sampled maps"""

    replicas: int = setting(200, "N", "Random draws, where maps are sampled.")
    sampled: bool = setting(False, "", "Take the maps from pseudo-replicas.")


SCAN = (ProtocolSettings, CorrectionSettings, UndersamplingSettings, ArraySettings, LayoutSettings)
METHOD = (MethodChoice, MethodSettings)
RECONSTRUCTION = (*METHOD, SmoothingSettings, *SCAN)
AUDIT = (
    RegionSettings,
    PreprocessingSettings,
    PipelineSettings,
    SliceSignalSettings,
    SeedSettings,
    ImageSettings,
    *RECONSTRUCTION,
    ReplicaSettings,
)
