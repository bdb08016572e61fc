"""Realignment: how well it finds simulated and real motion, and the false positives that remain.

Usage: python -m benchmarks.motion [FOLDER_OF_REAL_SERIES]
"""

import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import analysis
import recon
from analysis.preprocessing.realignment import Realigner, parameters
from benchmarks.estimated_noise import squares


def moving_run(folder, slices, frames=150, matrix=64, **changes):
    settings = recon.Simulation(
        matrix=(matrix, matrix), slices=slices, slice_thickness=5.0, frames=frames, networks=0,
        motion=1.0, rotation=1.0, coils=12, **changes,
    )  # fmt: skip
    return folder / "run.h5", dict(
        np.load(recon.simulate(folder / "run.h5", settings, overwrite=True))
    )


def audited(path, truth, **options):
    magnitude = np.abs(truth["object"])
    labels = squares(
        ndimage.binary_erosion(magnitude > 0.1 * magnitude.max(), np.ones((1, 3, 3))), 3
    )
    if len(labels) > 1:
        labels[np.arange(len(labels)) % 4 != 2] = 0
    atlas = nib.Nifti1Image(labels.T, truth["affine"])
    return analysis.audit_run(
        path, atlas=atlas, realign=True, confound_columns=["trans_*", "rot_*"], **options
    )


def motion_error(audit, truth):
    """The root mean square over frames, for the worst axis: in mm, and in degrees."""
    left = parameters(np.linalg.inv(truth["motion"]) @ audit._results.motion.matrices, np.zeros(3))
    errors = np.sqrt(np.mean(left**2, axis=0))
    return errors[:3].max(), np.degrees(errors[3:].max())


def false_positives(audit, aliased=None):
    """Among aliased pairs and overall; and those pairs."""
    tests = audit.connectivity
    upper = np.triu(np.ones(tests.p.shape, bool), 1)
    aliased = upper & (np.abs(tests.induced.values) > 0.08) if aliased is None else aliased
    return np.mean(tests.p.values[aliased] < 0.05), np.mean(tests.p.values[upper] < 0.05), aliased


def simulated(folder):
    print("| Run | Input | Error, mm | Degrees | False positives, aliased pairs | All pairs |")
    for name, changes, method in [
        ("SENSE", {}, "sense"),
        ("GRAPPA", {}, "grappa"),
        ("SENSE, breathing 0.3 mm", {"breathing": 0.3}, "sense"),
        ("SENSE, a slab of 60 mm", {"slices": 12}, "sense"),
    ]:
        path, truth = moving_run(folder, **{"slices": 24} | changes)
        exact = audited(path, truth, method=method)
        series = np.abs(np.concatenate(list(exact._results.run.series.blocks()))).T
        nib.save(nib.Nifti1Image(series, truth["affine"]), folder / "run.nii")
        aliased = false_positives(exact)[2]
        for source, audit in ("raw", exact), ("NIfTI", audited(folder / "run.nii", truth)):
            errors, rates = motion_error(audit, truth), false_positives(audit, aliased)
            print(
                f"| {name} | {source} | {errors[0]:.3f} | {errors[1]:.3f} | {rates[0]:.1%} | "
                f"{rates[1]:.1%} |",
                flush=True,
            )


def beside_simpleitk(path):
    """How far apart the two programs put the head's voxels, in mm."""
    import SimpleITK as sitk

    image = nib.load(path)
    series, sizes = (
        image.get_fdata(dtype=np.float32).T,
        list(map(float, image.header.get_zooms()[:3])),
    )
    ours, mask = (
        Realigner(series[0], np.diag([*sizes, 1])),
        series[0] > 0.3 * np.percentile(series[0], 99),
    )
    mask[[0, 1, -2, -1]] = False

    def as_image(values):
        result = sitk.GetImageFromArray(values)
        result.SetSpacing(sizes)
        return result

    points, misses, moves = (np.argwhere(mask)[::200, ::-1] * sizes), [], []
    for frame in series[19::15]:
        method, found = sitk.ImageRegistrationMethod(), sitk.Euler3DTransform(points.mean(axis=0))
        method.SetMetricAsCorrelation()
        method.SetMetricFixedMask(
            as_image(ndimage.binary_dilation(mask, np.ones((1, 5, 5))).astype(np.uint8))
        )
        method.SetInterpolator(sitk.sitkBSpline)
        method.SetOptimizerAsRegularStepGradientDescent(
            0.1, 1e-3, 60, gradientMagnitudeTolerance=1e-12
        )
        method.SetOptimizerScalesFromPhysicalShift()
        method.SetInitialTransform(found)
        method.Execute(
            *(as_image(ndimage.gaussian_filter(each, 0.8)) for each in (series[0], frame))
        )
        theirs = np.array(list(map(found.TransformPoint, points.tolist())))
        misses.append(
            np.linalg.norm(
                nib.affines.apply_affine(ours.of_frame(frame), points) - theirs, axis=1
            ).mean()
        )
        moves.append(np.linalg.norm(theirs - points, axis=1).mean())
    print(
        f"Motion of up to {max(moves):.2f} mm; mean disagreement {np.mean(misses):.3f} mm, at most "
        f"{max(misses):.3f}"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        beside_simpleitk(Path(sys.argv[1], "siemens_grappa3_bold.nii.gz"))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            simulated(Path(scratch))
