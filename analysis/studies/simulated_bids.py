"""A small simulated BIDS dataset, with derivatives laid out as fMRIPrep's."""

import shutil
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

import recon
from ammust import InputError
from ammust.arrays import Array
from ammust.lazy import ndimage
from analysis.files.tables import write_table
from analysis.output.json_files import write_json
from analysis.preprocessing.itk_files import LPS
from analysis.preprocessing.realignment import motion_table, parameters
from analysis.sources.raw.sidecars import acquisition_fields
from recon.files.writing import writing_to
from recon.simulation.writer import events_path

SPACE = "SimulatedTemplate"
_PARCEL_VOXELS = 4
# Of the object's brightest voxel.
_BRAIN_LEVEL = 0.15


def simulate_bids(
    folder: Path,
    settings: recon.Simulation,
    subjects: int,
    overwrite: bool,
    progress: Callable[[int], None] | None = None,
) -> Path:
    """Odd subjects are at site A, and even ones at site B, which has 0.6 of its SNR. All have the
    same brain. Returns the path of the atlas."""
    if not 1 <= subjects < 1000:
        raise InputError(f"`subjects` is from 1 to 999, not {subjects}.")
    if (
        folder.exists()
        and any(folder.iterdir())
        and not (overwrite and list(folder.glob(f"derivatives/tpl-{SPACE}*")))
    ):
        raise InputError(
            f"{folder} is not empty. Write elsewhere; `overwrite=True` replaces a simulated "
            "dataset only."
        )
    with writing_to(folder):
        folder.absolute().parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(
            prefix=".ammust-partial-", dir=folder.absolute().parent
        ) as scratch:
            root, rows = Path(scratch, "dataset"), []
            for number in range(subjects):
                own = replace(
                    settings, seed=settings.seed + number, snr=settings.snr * (1, 0.6)[number % 2]
                )
                truth = _subject(root, f"sub-{number + 1:02}", own, Path(scratch))
                rows.append((f"sub-{number + 1:02}", "AB"[number % 2]))
                if progress:
                    progress(1)
            write_table(root / "participants.tsv", ("participant_id", "site"), rows)
            about = {
                "Name": "Simulated runs",
                "BIDSVersion": "1.10.0",
                "GeneratedBy": [{"Name": "ammust simulate"}],
            }
            write_json(root / "dataset_description.json", about | {"DatasetType": "raw"})
            write_json(
                root / "derivatives/fmriprep/dataset_description.json",
                about | {"DatasetType": "derivative"},
            )
            atlas = Path("derivatives", f"tpl-{SPACE}_atlas-Squares_dseg.nii.gz")
            nib.save(
                nib.Nifti1Image(_parcels(np.abs(truth["object"])).T, truth["affine"]), root / atlas
            )
            shutil.rmtree(folder, ignore_errors=True)
            root.replace(folder)
    return folder / atlas


def _parcels(magnitude: Array) -> Array:
    cells = np.asarray(
        np.ravel_multi_index(tuple(np.indices(magnitude.shape) // _PARCEL_VOXELS), magnitude.shape)
    )
    whole = np.setdiff1d(cells, cells[magnitude < _BRAIN_LEVEL * magnitude.max()])
    return np.where(np.isin(cells, whole), np.searchsorted(whole, cells) + 1, 0).astype(np.int16)


def _subject(
    root: Path, subject: str, settings: recon.Simulation, scratch: Path
) -> dict[str, Array]:
    raw = scratch / "run.h5"
    with np.load(recon.simulate(raw, settings, overwrite=True)) as stored:
        truth = dict(stored)
    scan = recon.read(raw)
    series = np.abs(recon.Sense().fit(scan).reconstruct(scan).values).T
    # The slab follows the head, which each subject holds a little differently in the scanner.
    rng = np.random.default_rng([settings.seed, 3])
    to_anatomy, to_scanner = (
        from_matvec(Rotation.from_rotvec(rng.normal(0, 0.05, 3)).as_matrix(), rng.normal(0, 4, 3))
        for _ in range(2)
    )
    pose = to_scanner @ to_anatomy
    task = "faces" if settings.task else "rest"
    stem = f"{subject}_task-{task}"
    func = root / subject / "func"
    func.mkdir(parents=True)
    run = _series_image(series, pose @ truth["affine"], settings.tr)
    nib.save(run, func / f"{stem}_bold.nii.gz")
    fields = acquisition_fields(scan) | {"TaskName": task, "Description": "Simulated."}
    write_json(func / f"{stem}_bold.json", fields)
    if settings.task:
        shutil.copy(events_path(raw), func / f"{stem}_events.tsv")

    results = root / "derivatives/fmriprep"
    prefix = f"{results / subject}/func/{stem}"
    motion = pose @ truth["motion"] @ np.linalg.inv(pose)
    transforms = _write_transforms(results / subject, stem, motion, to_scanner, to_anatomy)
    nib.save(nib.Nifti1Image(series[..., 0], run.affine), f"{prefix}_desc-hmc_boldref.nii.gz")
    table = motion_table(parameters(motion, pose[:3, 3]))
    write_table(Path(f"{prefix}_desc-confounds_timeseries.tsv"), table.columns, table.rows)

    in_template = f"{prefix}_space-{SPACE}"
    preprocessed = _series_image(_realigned(series, truth), truth["affine"], settings.tr)
    nib.save(preprocessed, f"{in_template}_desc-preproc_bold.nii.gz")
    sources = [f"bids::{each.relative_to(results).as_posix()}" for each in transforms]
    write_json(
        Path(f"{in_template}_desc-preproc_bold.json"),
        {
            "RepetitionTime": settings.tr,
            "SkullStripped": False,
            "SliceTimingCorrected": False,
            "Sources": [f"bids:raw:{subject}/func/{stem}_bold.nii.gz", *sources],
            "TaskName": task,
        },
    )
    brain = np.abs(truth["object"]) >= _BRAIN_LEVEL * np.abs(truth["object"]).max()
    mask = nib.Nifti1Image(brain.T.astype(np.uint8), truth["affine"])
    nib.save(mask, f"{in_template}_desc-brain_mask.nii.gz")
    return truth


def _series_image(series: Array, affine: Array, repetition_time: float) -> nib.Nifti1Image:
    image = nib.Nifti1Image(series, affine)
    image.header.set_zooms((*image.header.get_zooms()[:3], repetition_time))
    image.header.set_xyzt_units("mm", "sec")
    return image


def _realigned(series: Array, truth: dict[str, Array]) -> Array:
    """As (i, j, k, time), by SciPy's cubic splines as in fMRIPrep, and not by the audit's code."""
    shape = series.shape[:3]
    voxels = np.moveaxis(np.indices(shape), 0, -1)
    axes = np.flatnonzero(np.array(shape) > 1)
    frames = []
    for frame, move in zip(np.moveaxis(series, -1, 0), truth["motion"], strict=True):
        places = apply_affine(np.linalg.inv(truth["affine"]) @ move @ truth["affine"], voxels)
        places = np.moveaxis(places, -1, 0)[axes]
        frames.append(ndimage.map_coordinates(frame.squeeze(), places, mode="grid-constant"))
    return np.stack(frames, -1)


def _write_transforms(
    folder: Path, stem: str, motion: Array, to_scanner: Array, to_anatomy: Array
) -> list[Path]:
    realignment = folder / "func" / f"{stem}_from-orig_to-boldref_mode-image_desc-hmc_xfm.txt"
    coregistration = folder / "func" / f"{stem}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"
    normalisation = folder / "anat" / f"{folder.name}_from-T1w_to-{SPACE}_mode-image_xfm.h5"
    realignment.parent.mkdir(parents=True)
    normalisation.parent.mkdir()
    _write_affines(realignment, motion)
    _write_affines(coregistration, to_scanner[None])
    with h5py.File(normalisation, "w") as file:
        file["TransformGroup/0/TransformType"] = [np.bytes_("CompositeTransform_double_3_3")]
        file["TransformGroup/1/TransformType"] = [np.bytes_("AffineTransform_double_3_3")]
        file["TransformGroup/1/TransformParameters"] = _itk_parameters(to_anatomy)
        file["TransformGroup/1/TransformFixedParameters"] = np.zeros(3)
    return [realignment, coregistration, normalisation]


def _itk_parameters(matrix: Array) -> Array:
    turned = LPS @ matrix @ LPS
    return np.append(turned[:3, :3], turned[:3, 3])


def _write_affines(path: Path, matrices: Array) -> None:
    entries = (
        f"#Transform {number}\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {' '.join(map(str, _itk_parameters(each)))}\nFixedParameters: 0 0 0\n"
        for number, each in enumerate(matrices)
    )
    path.write_text("#Insight Transform File V1.0\n" + "".join(entries))
