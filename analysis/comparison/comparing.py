"""`compare`: the noise that each of several protocols would give."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from ammust import InputError
from ammust.arrays import Array, divide_or_zero
from analysis.audits.significance import LEVEL
from analysis.comparison.detection import DETECTION_LEVEL, detection_figures, patches_in
from analysis.comparison.false_connections import expected_false_connections
from analysis.comparison.protocols import DIRECTIONS, PlannedProtocol, Subject
from analysis.comparison.result import Comparison
from analysis.noise.pseudo_replicas import ReplicaPlan
from analysis.sources.raw.propagation import PropagatedRun
from analysis.timeseries.reconstruction import Reconstruction
from analysis.timeseries.smoothing import Smoothing
from recon import Method, Scan
from recon.methods.registry import make_method

_FEWEST_FRAMES_TO_PLAN = 10


@dataclass(frozen=True)
class _PlannedRun:
    """What all protocols share."""

    frames: int
    physiological_share: float
    task_amplitude: float


def compare(
    scan: Scan,
    *,
    accelerations: int | Iterable[int] = (1, 2, 3, 4),
    directions: str | Iterable[str] = "acquired",
    fwhm: float | Iterable[float] = 0.0,
    methods: str | Method | Iterable[str | Method] = "sense",
    multiband: int | Iterable[int] = 1,
    caipi_shifts: float | Iterable[float] | None = None,
    frames: int = 300,
    physiological_share: float = 0.0,
    calibration_lines: int = 24,
    in_plane: bool = False,
    task_amplitude: float = 0.01,
    progress: Callable[[int, int], None] | None = None,
) -> Comparison:
    """Predict the noise of every combination of settings, from one pilot scan.

    Parameters
    ----------
    scan : Scan
        Fully sampled, or with calibration lines.
    accelerations : int or iterable of int
        In-plane accelerations.
    directions : str or iterable of str
        Phase encoding as "acquired", or "swapped" with the readout.
    fwhm : float or iterable of float
        Widths of smoothing, in mm.
    methods : str, Method or an iterable of them
        Reconstruction methods.
    multiband : int or iterable of int
        Factors that divide the number of slices.
    caipi_shifts : float or iterable of float, optional
        Shares of the field of view; by default 1 / (multiband × acceleration).
    frames : int
        The length of the planned run, for the false connections and the task's detection.
    physiological_share : float
        The part of each voxel's variance that is not thermal noise.
    calibration_lines : int
        Central lines that calibrate.
    in_plane : bool
        Smooth within slices only, and not in 3D.
    task_amplitude : float
        A block task's response over the local intensity, for its detection and leakage.
    progress : callable, optional
        It is called with the rows that are done and their total.

    Returns
    -------
    Comparison
        A protocol that cannot run has its reason in the table.

    Examples
    --------
    >>> import analysis, recon
    >>> truth = recon.simulate("pilot.h5", recon.Simulation(acceleration=1, frames=1))
    >>> analysis.compare(recon.read("pilot.h5"), accelerations=(2, 3)).table.gfactor_mean.size
    2
    """
    if not isinstance(frames, Integral) or frames < _FEWEST_FRAMES_TO_PLAN:
        raise InputError(
            f"`frames` is {frames}. Give a whole number of at least {_FEWEST_FRAMES_TO_PLAN}."
        )
    if not 0 <= physiological_share < 1:
        raise InputError(
            f"`physiological_share` is {physiological_share:g}. Give a share of the variance from "
            "0 to below 1, such as 0.5."
        )
    if not 0 < task_amplitude <= 1:
        raise InputError(
            f"`task_amplitude` is {task_amplitude:g}. Give a share of the intensity above 0 and up "
            "to 1, such as 0.01."
        )
    planned = _PlannedRun(int(frames), float(physiological_share), float(task_amplitude))
    smoothings = [Smoothing(width, in_plane) for width in _listed(fwhm, "`fwhm`")]
    chosen = [
        make_method(each.lower(), {}) if isinstance(each, str) else each
        for each in _listed(methods, "`method`")
    ]
    protocols = list(_protocols(chosen, directions, accelerations, multiband, caipi_shifts))
    subject = Subject(scan, calibration_lines, chosen)
    rows = []
    # What no protocol could get past is raised, not repeated in every row.
    subject.mask("acquired")
    for protocol in protocols:
        for row in _rows(subject, protocol, smoothings, planned):
            rows.append(row)
            if progress:
                progress(len(rows), len(protocols) * len(smoothings))
    settings = {
        "file": scan.name,
        **vars(planned),
        "level": LEVEL,
        "detection_level": DETECTION_LEVEL,
        "calibration_lines": subject.calibration_lines,
        "in_plane": in_plane,
        "fwhm_unit": "mm" if scan.geometry.voxel_size else "voxels",
        "object_voxels": int(subject.mask("acquired").sum()),
        "methods": [{"name": each.name, **each.settings()} for each in chosen],
    }
    warnings = [*scan.warnings, *subject.warnings]
    warnings += [text for each in smoothings for text in each.warnings(scan)]
    if subject.known_lines <= scan.grid.rows / 2:
        warnings.append(
            f"The object is known from only {subject.known_lines} of {scan.grid.rows} lines. Its "
            "blurred outline holds too many voxels, so every count of false connections is high."
        )
    return Comparison(rows, settings, _assumptions(scan), list(dict.fromkeys(warnings)))


def _listed(values: Any, flag: str) -> list[Any]:
    is_one = isinstance(values, str) or not isinstance(values, Iterable)
    if not (listed := [values] if is_one else list(dict.fromkeys(values))):
        raise InputError(f"{flag} has no value. Give one, or several separated by commas.")
    return listed


def _factors(values: Any, flag: str) -> list[int]:
    factors = _listed(values, flag)
    if not all(isinstance(each, Integral) and int(each) >= 1 for each in factors):
        raise InputError(f"{flag} takes whole numbers of 1 or more, not {factors}.")
    return [int(each) for each in factors]


def _protocols(
    methods: Sequence[Method], directions: Any, accelerations: Any, multiband: Any, shifts: Any
) -> Iterator[PlannedProtocol]:
    directions, factors = _listed(directions, "`directions`"), _factors(multiband, "`multiband`")
    if unknown := [each for each in directions if each not in DIRECTIONS]:
        raise InputError(f"`directions` takes {' and '.join(DIRECTIONS)}, not {unknown[0]!r}.")
    if shifts is not None and max(factors) == 1:
        raise InputError("`caipi_shift` goes with a `multiband` factor above 1. Add that.")
    for method, direction, factor, acceleration in product(
        methods, directions, factors, _factors(accelerations, "`accelerate`")
    ):
        given = _listed(1 / (factor * acceleration) if shifts is None else shifts, "`caipi_shift`")
        for shift in given if factor > 1 else [None]:
            yield PlannedProtocol(method, direction, acceleration, factor, shift)


def _rows(
    subject: Subject,
    protocol: PlannedProtocol,
    smoothings: Sequence[Smoothing],
    planned: _PlannedRun,
) -> Iterator[dict[str, Any]]:
    model = None
    mask = subject.mask(protocol.direction)
    intensity = subject.intensity(protocol.direction)
    patches = patches_in(subject.mask("acquired"), is_swapped=protocol.direction == "swapped")
    for smoothing in smoothings:
        row = vars(protocol) | {"method": protocol.method.name, "fwhm": float(smoothing.fwhm)}
        try:
            model = model or subject.fit(protocol)
            run = PropagatedRun(Reconstruction(model.scan, model, smoothing), ReplicaPlan())
            row |= _figures(run, mask, planned.frames, planned.physiological_share)
            row |= detection_figures(run.noisy, intensity, mask, patches, **vars(planned))
            notes = [each for each in model.warnings if each not in subject.warnings]
            if row["obtained"] == "sampled":
                notes.append("The maps are sampled, so the false connections are a lower bound.")
        except (InputError, np.linalg.LinAlgError) as error:
            notes = [str(error)]
        except MemoryError:
            notes = ["There is not enough memory for this protocol."]
        yield row | {"note": " ".join(notes)}


def _figures(run: PropagatedRun, mask: Array, frames: int, share: float) -> dict[str, Any]:
    strongest = run.strongest.values[mask]
    false = expected_false_connections(run, mask, frames, share)
    figures = {
        "snr_median": np.median(
            divide_or_zero(np.abs(run.noisy.mean), run.noisy.thermal_std.values)[mask]
        ),
        "correlation_median": np.median(strongest),
        "correlation_p95": np.percentile(strongest, 95),
        "false_connections": false,
        "false_per_voxel": 2 * false / mask.sum(),
        "obtained": run.strongest.attrs["obtained"],
    }
    if run.gfactor is not None:
        values = run.gfactor.values[mask]
        figures |= {"gfactor_mean": values.mean(), "gfactor_p95": np.percentile(values, 95)}
    return figures


def _assumptions(scan: Scan) -> list[str]:
    return [
        *scan.assumptions,
        "Each protocol samples the scan's matrix in plain Cartesian lines, with the scan's coil "
        "noise. Ramp sampling, partial Fourier, field corrections and leakage from errors of the "
        "sensitivities are not counted.",
        "Frames are independent, and so is the physiology of different voxels.",
    ]
