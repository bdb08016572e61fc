"""How often the audit of a NIfTI series finds aliasing, in runs with it and without.

Usage: python benchmarks/image_audit.py [detection|false-alarms] [RUNS]
"""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, signal, stats

import analysis
import recon
from recon.simulation.run import SimulatedRun

FRAMES = 100
HEAD = recon.Simulation(matrix=(64, 64), frames=FRAMES, acceleration=1)
STACK = {"matrix": (48, 48), "slices": 6, "slice_thickness": 15.0, "coils": 16}
ACCELERATED = {
    "R = 2": ({"acceleration": 2}, recon.Sense(), 0),
    "R = 3": ({"acceleration": 3}, recon.Sense(), 0),
    "R = 4": ({"acceleration": 4}, recon.Sense(), 0),
    "R = 2, smoothed, physiology": ({"acceleration": 2, "physiology": 0.02}, recon.Sense(), 2),
    "R = 3, smoothed, physiology": ({"acceleration": 3, "physiology": 0.02}, recon.Sense(), 2),
    "R = 4, smoothed, physiology": ({"acceleration": 4, "physiology": 0.02}, recon.Sense(), 2),
    "R = 3, GRAPPA": ({"acceleration": 3}, recon.Grappa(), 0),
    "Multiband 3, shift 1/3": ({**STACK, "multiband": 3, "caipi_shift": 1 / 3}, recon.Sense(), 0),
    "Multiband 2, R = 2, shift 1/4": (
        {**STACK, "multiband": 2, "acceleration": 2, "caipi_shift": 1 / 4},
        recon.Sense(),
        0,
    ),
}


@dataclass(frozen=True)
class Unaccelerated:
    """`fwhm` is in voxels, and `kept` is the share of k-space that is not zero filled."""

    fwhm: float = 0
    physiology: bool = False
    networks: bool = False
    kept: float = 1
    band_pass: bool = False
    multiband: int = 1


UNACCELERATED = {
    "Thermal noise": Unaccelerated(),
    "Smoothed": Unaccelerated(fwhm=2),
    "Physiology and networks": Unaccelerated(physiology=True, networks=True),
    "Smoothed, physiology, networks, band-pass": Unaccelerated(2, True, True, band_pass=True),
    "Partial Fourier": Unaccelerated(kept=0.8),
    "Smoothed, physiology, networks; tested as multiband 2": Unaccelerated(
        2, True, True, multiband=2
    ),
}


def rate(hits: list[bool]) -> str:
    low, high = stats.binomtest(sum(hits), len(hits)).proportion_ci(method="wilson")
    return f"{100 * np.mean(hits):.1f} ({100 * low:.1f}–{100 * high:.1f})"


def smoothed(series: np.ndarray, fwhm: float) -> np.ndarray:
    axes = [axis for axis in (1, 2, 3) if series.shape[axis] > 1]
    return ndimage.gaussian_filter(series, fwhm / 2.355, axes=axes) if fwhm else series


def audited(series: np.ndarray, folder: Path, **options) -> analysis.ImageAudit:
    nib.save(nib.Nifti1Image(np.abs(series).T, np.eye(4)), folder / "bold.nii")
    return analysis.audit_image(
        folder / "bold.nii", phase_encoding="j", repetition_time=2, **options
    )


def detection(runs: int, folder: Path) -> None:
    print("| Run | Found | Protocol right |")
    for name, (changes, method, fwhm) in ACCELERATED.items():
        settings = replace(HEAD, frames=runs * FRAMES, **changes)
        recon.simulate(folder / "run.h5", settings, overwrite=True)
        scan = recon.read(folder / "run.h5")
        series = smoothed(method.fit(scan).reconstruct(scan).values, fwhm)
        summaries = [audited(run, folder).summary for run in np.split(series, runs)]
        found = sum(each["aliasing_found"] for each in summaries)
        truth = {"acceleration": settings.acceleration, "multiband": settings.multiband}
        right = sum(
            all((each["suggested_protocol"][key] or 1) == value for key, value in truth.items())
            for each in summaries
        )
        print(f"| {name} | {found} of {runs} | {right} of {runs} |")


def unaccelerated_runs(kind: Unaccelerated, runs: int, seed: int) -> Iterator[np.ndarray]:
    """Made in the image, where optimally combined coils leave each voxel noise of its own."""
    size = {"matrix": (32, 48), "slices": 12} if kind.multiband > 1 else {}
    truth, rng = SimulatedRun(replace(HEAD, **size)), np.random.default_rng(seed)
    maps, shape = truth.sensitivities, (FRAMES, *truth.object.shape)
    gain = np.einsum("scyx,cd,sdyx->syx", maps.conj(), np.linalg.inv(truth.noise.matrix), maps)
    noise, rows = (2 * gain.real).astype(np.float32) ** -0.5, shape[2]

    def slow(*size: int) -> np.ndarray:
        shocks = rng.standard_normal((FRAMES, *size), np.float32)
        return signal.lfilter([0.7], [1, -0.7], shocks, axis=0).astype(np.float32)

    def blob(row: float, column: float) -> np.ndarray:
        y, x = np.indices(shape[2:])
        return np.hypot(y - row, x - column) < 4

    for _ in range(runs):
        change = np.zeros(shape, np.float32)
        if kind.physiology:
            change += 0.03 * smoothed(slow(*shape[1:]), 2) + 0.01 * slow(1, 1, 1)
            change += np.linspace(0, 0.02, FRAMES)[:, None, None, None]
        # The hardest networks for the test: two regions exactly one alias's offset apart.
        for acceleration in (2, 3, 4) * kind.networks:
            row, column = rng.uniform(0.15, 0.35) * rows, rng.uniform(0.35, 0.65) * shape[3]
            pair = blob(row, column) | blob(row + rows / acceleration, column)
            change += 0.02 * slow(1, 1, 1) * pair
        thermal = rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
        series = truth.object.astype(np.complex64) * (1 + change) + noise * thermal
        if kind.kept < 1:
            measured = np.fft.fftfreq(rows)[:, None] >= 0.5 - kind.kept
            series = np.fft.ifft(np.fft.fft(series, axis=2) * measured, axis=2)
        yield smoothed(np.abs(series), kind.fwhm)


def false_alarms(runs: int, folder: Path) -> None:
    print(f"Share of {runs} runs, in percent, with its 95% interval")
    for name in UNACCELERATED:
        print(f"| {name} | {alarm_rate(name, runs, folder)} |", flush=True)


def alarm_rate(name: str, runs: int, folder: Path) -> str:
    kind = UNACCELERATED[name]
    pipeline = analysis.Pipeline(**({"high_pass": 0.01, "low_pass": 0.1} if kind.band_pass else {}))
    series = unaccelerated_runs(kind, runs, list(UNACCELERATED).index(name))
    audits = (audited(each, folder, multiband=kind.multiband, pipeline=pipeline) for each in series)
    return rate([bool(each.summary["alias_offsets"]) for each in audits])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part, (measure, usual) in {
            "detection": (detection, 10),
            "false-alarms": (false_alarms, 200),
        }.items():
            if sys.argv[1:2] in ([], [part]):
                measure(int(sys.argv[2]) if sys.argv[2:] else usual, Path(scratch))
