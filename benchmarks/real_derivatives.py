"""Real runs as a BIDS dataset with fMRIPrep's results.

ANTs warps each run to nilearn's MNI template, and fMRIPrep's own code resamples it after slice
timing. AMMUST estimates the motion. The runs have no anatomy or field map: a moved copy of an early
mean image stands for one, and the other is made up.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from fmriprep.interfaces.resampling import ResampleSeries, reconstruct_fieldmap
from fmriprep.utils.transforms import load_transforms
from nibabel.affines import apply_affine, from_matvec
from nilearn import datasets
from nitransforms.linear import Affine, LinearTransformsMapping
from scipy import fft, signal
from scipy.cluster.vq import kmeans2
from scipy.spatial.transform import Rotation

from analysis.preprocessing.realignment import Realigner

SPACE = "MNI152NLin2009aSym"
ATLAS = f"tpl-{SPACE}_atlas-Parcels_dseg.nii.gz"
RUNS = {"sub-01": "siemens_grappa3", "sub-02": "siemens_grappa2_oversampled"}
FRAMES = 80
_READOUT_SECONDS = 0.03


def rigid(degrees, shift):
    return from_matvec(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), shift)


COREGISTRATION = rigid((3, -2, 4), (2, -3, 1))


def files_of(root: Path, subject: str) -> dict[str, Path]:
    run = f"{subject}/func/{subject}_task-rest"
    names = {
        "motion": f"{run}_from-orig_to-boldref_mode-image_desc-hmc_xfm.txt",
        "coregistration": f"{run}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt",
        "to field map": f"{run}_from-boldref_to-auto00000_mode-image_desc-fmap_xfm.txt",
        "field map": f"{subject}/fmap/{subject}_fmapid-auto00000_desc-coeff_fieldmap.nii.gz",
        "template": f"{subject}/anat/{subject}_from-T1w_to-{SPACE}_mode-image_xfm.h5",
        "series": f"{run}_space-{SPACE}_desc-preproc_bold.nii.gz",
        "mask": f"{run}_space-{SPACE}_desc-brain_mask.nii.gz",
    }
    files = {kind: root / "fmriprep" / name for kind, name in names.items()}
    return files | {"bold": root / "bids" / f"{run}_bold.nii.gz"}


def build(root: Path, data: Path, ants_python: str) -> None:
    """Steps whose files exist are skipped."""
    root.mkdir(parents=True, exist_ok=True)
    datasets.load_mni152_template(3).to_filename(root / "template.nii.gz")
    grey = datasets.load_mni152_gm_template(3)
    inside = grey.get_fdata() > 0.4
    labels = np.zeros(grey.shape, np.int16)
    labels[inside] = 1 + kmeans2(np.argwhere(inside).astype(float), 100, minit="++", seed=0)[1]
    nib.save(nib.Nifti1Image(labels, grey.affine), root / ATLAS)
    for number, (subject, name) in enumerate(RUNS.items()):
        files = files_of(root, subject)
        for path in files.values():
            path.parent.mkdir(parents=True, exist_ok=True)
        if not files["series"].exists():
            with tempfile.TemporaryDirectory() as scratch:
                _subject(root, files, data / f"{name}_bold", number, ants_python, Path(scratch))
    about = {"Name": "Real runs", "BIDSVersion": "1.10.0"}
    made = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "fMRIPrep", "Version": "25.2.7"}]}
    (root / "bids/dataset_description.json").write_text(json.dumps(about))
    (root / "fmriprep/dataset_description.json").write_text(json.dumps(about | made))


def _subject(root, files, source, number, ants_python, scratch):
    nib.save(nib.load(f"{source}.nii.gz").slicer[..., :FRAMES], files["bold"])
    sidecar = json.loads(Path(f"{source}.json").read_text())
    sidecar = {"PhaseEncodingDirection": "j-"} | sidecar
    sidecar |= {"TaskName": "rest", "TotalReadoutTime": _READOUT_SECONDS}
    Path(str(files["bold"]).replace(".nii.gz", ".json")).write_text(json.dumps(sidecar))
    run = nib.load(files["bold"])
    series = run.get_fdata(dtype=np.float32)
    Affine(COREGISTRATION).to_filename(files["coregistration"], fmt="itk")
    anatomy = nib.Nifti1Image(
        series[..., 5:15].mean(axis=-1), np.linalg.inv(COREGISTRATION) @ run.affine
    )
    nib.save(anatomy, scratch / "anatomy.nii")
    template = root / "template.nii.gz"
    motion = Realigner(series[..., 10].T, run.affine).of_series([series.T])
    LinearTransformsMapping(motion).to_filename(files["motion"], fmt="itk")
    if not files["template"].exists():
        script = Path(__file__).with_name("ants_registration.py")
        subprocess.run(
            [ants_python, script, scratch / "anatomy.nii", template, files["template"]],
            check=True,
            env=os.environ | {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"},
        )

    centre = apply_affine(run.affine, np.array(run.shape[:3]) / 2)
    hertz = np.random.default_rng(number).normal(0, 40, (11, 11, 11)).astype(np.float32)
    knots = nib.Nifti1Image(hertz, from_matvec(40 * np.eye(3), centre - 200))
    nib.save(knots, files["field map"])
    Affine(rigid((1, 0, -1), (1, -1, 0.5))).to_filename(files["to field map"], fmt="itk")
    grid = nib.Nifti1Image(
        np.zeros((71,) * 3, np.float32), from_matvec(4 * np.eye(3), centre - 140)
    )
    route = [files["coregistration"], files["template"]]
    to_field = load_transforms([files["to field map"], *route], [True, False, False])
    nib.save(reconstruct_fieldmap([knots], grid, nib.load(template), to_field), scratch / "hz.nii")

    nib.save(nib.Nifti1Image(slice_timed(series), run.affine), scratch / "timed.nii")
    result = ResampleSeries(
        in_file=scratch / "timed.nii",
        ref_file=template,
        transforms=[files["motion"], *route],
        fieldmap=scratch / "hz.nii",
        ro_time=_READOUT_SECONDS,
        pe_dir=sidecar["PhaseEncodingDirection"],
        # The version and the map's sources suggest none, so the comparison has to find it.
        jacobian=number == 0,
    ).run(cwd=scratch)
    preprocessed = nib.load(result.outputs.out_file)
    mean = preprocessed.get_fdata(dtype=np.float32).mean(axis=-1)
    brain = (nib.load(template).get_fdata() > 0) & (mean > 0.2 * np.percentile(mean, 99))
    nib.save(nib.Nifti1Image(brain.astype(np.uint8), preprocessed.affine), files["mask"])
    nib.save(preprocessed, files["series"])


def slice_timed(series):
    """Interleaved slices, shifted as 3dTshift does: detrended, by Fourier, and clipped."""
    slices, frames = series.shape[2:]
    delays = np.argsort(np.r_[0:slices:2, 1:slices:2]) / slices - 0.5
    phases = np.exp(-2j * np.pi * np.outer(delays, fft.rfftfreq(2 * frames)))
    rest = signal.detrend(series)
    shifted = fft.irfft(fft.rfft(rest, 2 * frames) * phases.astype(np.complex64))[..., :frames]
    limits = rest.min(axis=-1, keepdims=True), rest.max(axis=-1, keepdims=True)
    return series - rest + shifted.clip(*limits)
