"""A small simulated BIDS dataset, with derivatives laid out as fMRIPrep's minimal level."""

import shutil
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

import recon
from ammust import InputError
from ammust.arrays import Array
from analysis.files.tables import write_table
from analysis.output.json_files import write_json
from analysis.preprocessing.realignment import motion_table, parameters
from analysis.sources.raw.sidecars import acquisition_fields
from recon.files.writing import writing_to

SPACE = "SimulatedTemplate"
_LPS = np.diag([-1.0, -1, 1, 1])
_PARCEL_VOXELS = 4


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
    whole = np.setdiff1d(cells, cells[magnitude < 0.15 * magnitude.max()])
    return np.where(np.isin(cells, whole), np.searchsorted(whole, cells) + 1, 0).astype(np.int16)


def _subject(
    root: Path, subject: str, settings: recon.Simulation, scratch: Path
) -> dict[str, Array]:
    with np.load(recon.simulate(scratch / "run.h5", settings, overwrite=True)) as stored:
        truth = dict(stored)
    scan, rng = recon.read(scratch / "run.h5"), np.random.default_rng([settings.seed, 3])
    method = recon.Sense()
    series = np.abs(method.fit(scan).reconstruct(scan).values).T
    # The slab follows the head, which each subject holds a little differently in the scanner.
    to_anatomy, to_scanner = (
        from_matvec(Rotation.from_rotvec(rng.normal(0, 0.05, 3)).as_matrix(), rng.normal(0, 4, 3))
        for _ in range(2)
    )
    pose = to_scanner @ to_anatomy
    func, results, stem = (
        root / subject / "func",
        root / "derivatives/fmriprep" / subject,
        f"{subject}_task-rest",
    )
    for each in (func, results / "func", results / "anat"):
        each.mkdir(parents=True)
    image = nib.Nifti1Image(series, pose @ truth["affine"])
    image.header.set_zooms((*image.header.get_zooms()[:3], settings.tr))
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, func / f"{stem}_bold.nii.gz")
    write_json(
        func / f"{stem}_bold.json",
        acquisition_fields(scan) | {"TaskName": "rest", "Description": "Simulated."},
    )
    motion, prefix = pose @ truth["motion"] @ np.linalg.inv(pose), results / "func" / stem
    nib.save(nib.Nifti1Image(series[..., 0], image.affine), f"{prefix}_desc-hmc_boldref.nii.gz")
    _write_affines(Path(f"{prefix}_from-orig_to-boldref_mode-image_desc-hmc_xfm.txt"), motion)
    _write_affines(
        Path(f"{prefix}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"), to_scanner[None]
    )
    table = motion_table(parameters(motion, pose[:3, 3]))
    write_table(Path(f"{prefix}_desc-confounds_timeseries.tsv"), table.columns, table.rows)
    with h5py.File(
        results / "anat" / f"{subject}_from-T1w_to-{SPACE}_mode-image_xfm.h5", "w"
    ) as file:
        file["TransformGroup/0/TransformType"] = [np.bytes_("CompositeTransform_double_3_3")]
        file["TransformGroup/1/TransformType"] = [np.bytes_("AffineTransform_double_3_3")]
        file["TransformGroup/1/TransformParameters"] = _itk_parameters(to_anatomy)
        file["TransformGroup/1/TransformFixedParameters"] = np.zeros(3)
    return truth


def _itk_parameters(matrix: Array) -> Array:
    turned = _LPS @ matrix @ _LPS
    return np.append(turned[:3, :3], turned[:3, 3])


def _write_affines(path: Path, matrices: Array) -> None:
    entries = (
        f"#Transform {number}\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {' '.join(map(str, _itk_parameters(each)))}\nFixedParameters: 0 0 0\n"
        for number, each in enumerate(matrices)
    )
    path.write_text("#Insight Transform File V1.0\n" + "".join(entries))
