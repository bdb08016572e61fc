"""The task's model on real runs: against nilearn, and its false positives for made-up designs.

Usage: python benchmarks/task_model.py FOLDER [nilearn|null], with the real series in FOLDER.
"""

import sys
import time
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np

import analysis
import recon
from analysis.noise.maps import object_mask
from analysis.settings.task import TaskSettings
from analysis.task.design import read_design
from analysis.task.linear_model import linear_model
from analysis.task.prewhitening import prewhitening_of
from analysis.task.voxel_activation import TaskVoxels, map_activation
from analysis.timeseries.image_file import ImageFile
from analysis.timeseries.series import SpooledSeries
from recon.simulation.run import SimulatedRun

RUN = "siemens_grappa2_oversampled"
CONTRASTS = ["left - right", "both", "left"]
HIGH_PASS = 0.01
DESIGNS = 100
VOXELS = 1000


def timed(work):
    """The result, and the least CPU time of three."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def against_nilearn(folder: Path) -> None:
    from nilearn.glm.first_level import FirstLevelModel

    path, events = folder / f"{RUN}_bold.nii.gz", folder / f"{RUN}_events.tsv"
    start = time.process_time()
    audit = analysis.audit_run(path, events=events, contrast=CONTRASTS, high_pass=HIGH_PASS)
    print(f"The whole audit: {time.process_time() - start:.1f} s\n{audit.activation}")
    maps, times = audit.activation.maps, audit.activation.design.time.values
    mask, tr = maps["mask"].values, times[1] - times[0]

    def ours():
        image = ImageFile(path)
        series = SpooledSeries(image.space, np.float32)
        for block in image.blocks():
            series.append(block)
        design = read_design(audit.settings, image.frames, tr, [times[0]])
        cleaning = analysis.Pipeline(high_pass=HIGH_PASS).for_run(image.frames, tr)
        prewhitening = prewhitening_of(linear_model(design, cleaning))
        return map_activation(design, prewhitening, TaskVoxels(series, mask, image.geometry))

    def nilearns(slice_time_ref=times[0] / tr):
        model = FirstLevelModel(
            t_r=tr,
            slice_time_ref=slice_time_ref,
            hrf_model="spm",
            high_pass=HIGH_PASS,
            mask_img=nib.Nifti1Image(mask.T.astype(np.uint8), nib.load(path).affine),
        ).fit(path, events)
        return [model.compute_contrast(each).get_fdata().T for each in CONTRASTS]

    with warnings.catch_warnings(action="ignore"):
        theirs, their_seconds = timed(nilearns)
    result, seconds = timed(ours)
    assert np.allclose(result.maps.z, maps.z, atol=1e-4)
    for contrast, z, other in zip(CONTRASTS, maps.z.values, theirs, strict=True):
        correlation = np.corrcoef(z[mask], other[mask])[0, 1]
        print(f"{contrast}: r = {correlation:.4f}, peak z {z.max():.1f} and {other.max():.1f}")
    print(f"From the file to z: {seconds:.2f} s, and {their_seconds:.2f} s for nilearn")


def made_up_events(rng: np.random.Generator, seconds: float, has_blocks: bool) -> dict:
    if has_blocks:
        length = rng.uniform(8, 30)
        onsets = np.arange(-rng.uniform(0, 2 * length), seconds, 2 * length)
    else:
        length = 1.0
        onsets = rng.uniform(0, seconds, int(seconds / 8))
    return {"onset": onsets, "duration": np.full(len(onsets), length)}


def false_positives(name: str, time_series: np.ndarray, tr: float) -> None:
    rng = np.random.default_rng(0)
    time_series = time_series[rng.permutation(len(time_series))[:VOXELS]]
    frames = time_series.shape[1]
    cleaning = analysis.Pipeline(high_pass=HIGH_PASS).for_run(frames, tr)
    cells = []
    for has_blocks in (False, True):
        rates = []
        for _ in range(DESIGNS):
            settings = TaskSettings(events=made_up_events(rng, frames * tr, has_blocks))
            fit = prewhitening_of(linear_model(read_design(settings, frames, tr, None), cleaning))
            p = fit.fit(time_series, fit.prior(time_series)).p
            rates.append([(p < 0.05).mean(), (p < 0.001).mean()])
        usual, rare = 100 * np.mean(rates, axis=0)
        cells.append(
            f"{usual:4.1f}% (median {100 * np.median(rates, axis=0)[0]:.1f}%), {rare:.2f}%"
        )
    print(f"{name:34} trials {cells[0]}   blocks {cells[1]}", flush=True)


def without_a_task(folder: Path) -> None:
    print("The share of voxels with p < 0.05, and with p < 0.001")
    for physiology, memory, tr in ((0.0, 3, 1.0), (0.02, 3, 1.0), (0.02, 10, 0.5)):
        settings = {"physiology": physiology, "physiology_memory": memory, "tr": tr}
        run = SimulatedRun(
            recon.Simulation(matrix=48, acceleration=1, coils=1, frames=200, networks=0, **settings)
        )
        images = np.fft.ifft2(np.fft.ifftshift(list(run.frames()), (-2, -1)))
        magnitudes = np.abs(np.fft.fftshift(images, (-2, -1)))[:, 0]
        name = f"physiology {physiology}, {memory} s, TR {tr}"
        false_positives(name, magnitudes[:, np.abs(run.object) > 300].T, tr)
    for path in sorted(folder.glob("*_bold.nii*")):
        image = nib.load(path)
        if image.shape[3] >= 60:
            values = np.asarray(image.dataobj, np.float32)
            mask = object_mask(values.mean(axis=3), np.zeros(()))
            tr = float(image.header.get_zooms()[3])
            false_positives(path.name.partition("_bold")[0], values[mask], tr)


if __name__ == "__main__":
    parts = {"nilearn": against_nilearn, "null": without_a_task}
    for part in sys.argv[2:] or parts:
        parts[part](Path(sys.argv[1]))
