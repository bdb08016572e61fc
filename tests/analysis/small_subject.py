"""A small tilted run with fMRIPrep's results, which SciPy resamples as fMRIPrep does."""

import json

import h5py
import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

SPACE = "MNI152NLin2009cAsym"
RUN = "sub-01_task-rest"
FRAMES = 40
SHAPE = (22, 26, 16)
GRID = from_matvec(5 * np.eye(3), (-55, -65, -35))
GRID_SHAPE = (23, 27, 15)
READOUT_TIME = 0.04
LPS = np.diag([-1.0, -1, 1, 1])


def rigid(degrees, shift):
    return from_matvec(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), shift)


COREGISTRATION = rigid((2, -3, 3), (3, -2, 1))
NORMALISATION = rigid((-9, 1, 2), (-1, 10, -7))
KNOTS = from_matvec(30 * np.eye(3), (-150,) * 3)


def points_of(affine, shape):
    return apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def head(points):
    radius = np.linalg.norm(points / (42, 52, 28), axis=-1)
    waves = np.sin(points @ np.array([[0.2, 0.05, 0.0], [0.0, 0.17, 0.06], [0.07, 0.0, 0.21]]))
    return (800 + 70 * waves.sum(axis=-1)) / (1 + np.exp(14 * (radius - 1)))


def random_motion(seed, size=0.08):
    steps = np.random.default_rng(seed).normal(0, size, (FRAMES, 6)).cumsum(axis=0)
    return np.array([rigid(each[:3], each[3:]) for each in steps])


def random_field(seed):
    return np.random.default_rng(seed).normal(0, 45, (11, 11, 11)).astype(np.float32)


def save(path, values, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(values, affine), path)
    return path


def write_json(path, **fields):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(fields))


def _numbers(matrix):
    turned = LPS @ matrix @ LPS
    return [*turned[:3, :3].ravel().tolist(), *turned[:3, 3].tolist()]


def write_itk(path, *matrices):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["TransformGroup/0/TransformType"] = [b"AffineTransform_double_3_3"]
            file["TransformGroup/0/TransformParameters"] = _numbers(*matrices)
            file["TransformGroup/0/TransformFixedParameters"] = np.zeros(3)
        return path
    lines = ["#Insight Transform File V1.0"]
    for each in matrices:
        lines.append("Transform: AffineTransform_double_3_3")
        lines += [f"Parameters: {' '.join(map(str, _numbers(each)))}", "FixedParameters: 0 0 0"]
    path.write_text("\n".join(lines))
    return path


class Subject:
    """The paths in a folder that `write` fills."""

    def __init__(self, folder):
        self.folder, self.results = folder, folder / "fmriprep"
        self.func, self.anat, self.fmap = (
            self.results / "sub-01" / each for each in ("func", "anat", "fmap")
        )
        self.bold = folder / f"{RUN}_bold.nii"
        self.atlas = folder / f"tpl-{SPACE}_dseg.nii"
        self.motion = self.func / f"{RUN}_from-orig_to-boldref_mode-image_desc-hmc_xfm.txt"
        self.coreg = self.func / f"{RUN}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"
        self.to_field = self.func / f"{RUN}_from-boldref_to-auto00000_mode-image_desc-fmap_xfm.txt"
        self.reference = self.func / f"{RUN}_desc-hmc_boldref.nii"
        self.series = self.func / f"{RUN}_space-{SPACE}_desc-preproc_bold.nii"
        self.mask = self.func / f"{RUN}_space-{SPACE}_desc-brain_mask.nii"
        self.template = self.anat / f"sub-01_from-T1w_to-{SPACE}_mode-image_xfm.h5"
        self.field = self.fmap / "sub-01_fmapid-auto00000_desc-coeff_fieldmap.nii"
        self.about_field = self.fmap / "sub-01_fmapid-auto00000_desc-preproc_fieldmap.json"
        turn = rigid((24, 0, 0), (0, 0, 0))[:3, :3] * (-5, 5, 5)
        self.affine = from_matvec(turn, -turn @ (np.array(SHAPE) - 1) / 2)

    def write(self):
        motion = random_motion(0)
        points = points_of(self.affine, SHAPE)
        frames = [head(apply_affine(np.linalg.inv(each), points)) for each in motion]
        noise = np.random.default_rng(1).normal(0, 8, (*SHAPE, FRAMES))
        run = np.abs(np.stack(frames, axis=-1) + noise).astype(np.float32)
        save(self.bold, run, self.affine)
        self.describe_run(TotalReadoutTime=READOUT_TIME)
        self.describe_version("25.2.7")
        write_itk(self.motion, *motion)
        write_itk(self.coreg, COREGISTRATION)
        write_itk(self.template, NORMALISATION)
        write_itk(self.to_field, np.eye(4))
        save(self.reference, run[..., 0], self.affine)
        save(self.field, random_field(0) / 2, KNOTS)
        write_json(self.about_field, RawSources=["fmap/sub-01_dir-AP_epi.nii"] * 2)
        self.preprocess()
        brightness = head(apply_affine(COREGISTRATION @ NORMALISATION, points_of(GRID, GRID_SHAPE)))
        save(self.mask, (brightness > 300).astype(np.uint8), GRID)
        cells = np.ravel_multi_index(tuple(np.indices(GRID_SHAPE) // 6), GRID_SHAPE)
        labels = np.unique(np.where(brightness > 450, cells, -1), return_inverse=True)[1]
        save(self.atlas, labels.reshape(GRID_SHAPE).astype(np.int16), GRID)
        return self

    def describe_run(self, **fields):
        write_json(
            self.bold.with_suffix(".json"), RepetitionTime=2, PhaseEncodingDirection="j-", **fields
        )

    def describe_version(self, version):
        write_json(self.results / "dataset_description.json", GeneratedBy=[{"Version": version}])

    def preprocess(self, field=True, jacobian=True, slice_timing=False):
        run = nib.load(self.bold).get_fdata(dtype=np.float32)
        if slice_timing:
            for index in range(SHAPE[2]):
                delay = (0, 0, 0.5 - index % 4 / 3)
                run[:, :, index] = ndimage.shift(run[:, :, index], delay, order=3, mode="nearest")
        points = apply_affine(COREGISTRATION @ NORMALISATION, points_of(GRID, GRID_SHAPE))
        knots = np.moveaxis(apply_affine(np.linalg.inv(KNOTS), points), -1, 0)
        hertz = ndimage.map_coordinates(random_field(0) / 2, knots, prefilter=False)
        shift = -READOUT_TIME * hertz if field else np.zeros(GRID_SHAPE)
        gain = 1 + np.gradient(shift, axis=1) if jacobian else 1
        frames = []
        for frame, move in zip(np.moveaxis(run, -1, 0), random_motion(0), strict=True):
            places = np.moveaxis(apply_affine(np.linalg.inv(self.affine) @ move, points), -1, 0)
            places[1] += shift
            frames.append(gain * ndimage.map_coordinates(frame, places, mode="grid-constant"))
        save(self.series, np.stack(frames, axis=-1).astype(np.float32), GRID)

    def rename(self, *changes):
        for path in [each for each in self.folder.rglob("*") if each.is_file()]:
            name = path.name
            for old, new in changes:
                name = name.replace(old, new)
            path.rename(path.with_name(name))
