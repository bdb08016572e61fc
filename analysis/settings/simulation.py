"""The settings of simulated runs and of compared protocols."""

from collections.abc import Sequence
from dataclasses import MISSING
from pathlib import Path

from analysis.settings.declaring import group, setting


@group
class ComparedProtocols:
    """Protocols"""

    accelerations: str = setting("1,2,3,4", "R,...", "In-plane accelerations.", "--accelerate")
    directions: str = setting(
        "acquired",
        "acquired,swapped",
        "Phase encoding as acquired, or swapped with the readout.",
        "--direction",
    )
    widths: str = setting("0", "MM,...", "Widths of Gaussian smoothing.", "--fwhm")
    in_plane: bool = setting(False, "", "Smooth within slices only.")
    methods: str = setting("sense", "NAME,...", "Reconstruction methods.", "--method")
    factors: str = setting("1", "N,...", "Multiband factors.", "--multiband")
    shifts: str | None = setting(
        None, "1/3,...", "Shares of the field of view; by default 1/(N × R).", "--caipi-shift"
    )
    calibration_lines: int = setting(24, "N", "Central lines that calibrate.")
    frames: int = setting(300, "N", "Length of the planned run.")
    physiological_share: float = setting(
        0.0, "SHARE", "The part of each voxel's variance that is not thermal noise."
    )
    task_amplitude: float = setting(0.01, "SHARE", "A block task's response over the intensity.")


@group
class SimulationSettings:
    """The simulated run"""

    output: Path = setting(MISSING, "FILE.h5", "The file to write.", "-o --output")
    frames: int = setting(100, "N", "Length of the run.")
    dummy_frames: int = setting(0, "N", "Flagged frames before it.")
    tr: float = setting(1.0, "SECONDS", "Time between frames.")
    random_seed: int = setting(0, "N", "Seed of the random numbers.")
    overwrite: bool = setting(False, "", "Replace earlier results.")
    phantom: str = setting("brain", "NAME", "brain, shepp-logan or marker.")
    snr: float = setting(80.0, "SNR", "At the centre, unaccelerated.")
    networks: int = setting(2, "0|1|2", "Pairs of connected regions.")
    network_amplitude: float = setting(0.02, "SHARE", "Their signal over the intensity.")
    physiology: float = setting(0.0, "SHARE", "Each voxel's own signal over its intensity.")
    physiology_memory: float = setting(3.0, "SECONDS", "Its decay time; 0 for white.")
    phase_drift: float = setting(0.0, "RADIANS", "Change of the global phase over the run.")
    motion: float = setting(0.0, "MM", "How far the head moves along each axis.")
    rotation: float = setting(0.0, "DEGREES", "How far it turns about each.")
    breathing: float = setting(0.0, "MM", "The image's shift with each breath.")
    task: bool = setting(
        False,
        "",
        "Add blocks of faces and houses, and write their events. A patch responds to faces.",
    )
    task_amplitude: float = setting(0.05, "SHARE", "Its response over the intensity.")
    task_block: float = setting(10.0, "SECONDS", "The length of each block and each rest.")
    task_voxel: Sequence[str] = setting(
        (), "I,J,K", "The centre of a responding patch of 4 × 4 voxels. Repeatable.", kind=list[str]
    )
    subjects: int | None = setting(
        None,
        "N",
        "Write a BIDS dataset of N subjects into the output folder, with derivatives as "
        "fMRIPrep's.",
    )
    matrix: str = setting("96", "N|X,Y", "Readout and phase size.")
    slices: int = setting(1, "N", "Slices, without gaps.")
    slice_thickness: float = setting(2.5, "MM", "Of each.")
    orientation: str = setting("axial", "NAME", "axial, coronal, sagittal or oblique.")
    phase_encoding: str | None = setting(None, "AP", "AP, PA, RL, LR, SI or IS, within the slice.")
    slice_order: str = setting("ascending", "NAME", "ascending, descending or interleaved.")
    coils: int = setting(8, "N", "Loop coils around the head.")
    coil_array: str | None = setting(
        None, "rings|helmet", "By default rings for single-band axial slices."
    )
    accelerate: int = setting(3, "R", "Acquire every R-th line.")
    multiband: int = setting(1, "N", "Slices excited together.")
    caipi_shift: str | None = setting(
        None, "1/3", "Share of the field of view; by default 1/(N × R)."
    )
    calibration_lines: int = setting(24, "N", "Central lines of the reference scan.")
    reference: str | None = setting(None, "epi|gre", "Its readout; by default that of the run.")
    sampling: str = setting("regular", "NAME", "regular or variable-density lines.")
    regular_factor: int = setting(1, "R2", "Draw variable-density lines from every R2-th.")
    oversampling: int | None = setting(None, "N", "Of the readout; by default 1, or 2 for EPI.")
    partial_fourier: float = setting(1.0, "SHARE", "Lines acquired.")
    epi: bool = setting(False, "", "Read every other line backwards.")
    ramp_sampling: bool = setting(
        True, "", "Sample on the gradient's ramps too.", "--ramp-sampling/--flat-top"
    )
    ghost: float = setting(0.4, "RADIANS", "Phase between the polarities.")
    ghost_drift: float = setting(0.0, "RADIANS", "Its change over the run.")
    navigators: int = setting(3, "N", "In each shot; 0 for none.")
    shots: int = setting(1, "N", "Interleaved shots.")
