"""Transforms and motion parameters as other programs write them.

All become maps of RAS points in the direction that resampling needs: from the target to the run,
and from the reference to each frame.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy.spatial.transform import Rotation

from ammust import InputError
from ammust.arrays import Array
from analysis.files.annex import require_content
from analysis.files.tables import read_text
from analysis.preprocessing.itk_files import LPS, DisplacementField, read_itk

PointMap = Callable[[Array], Array]
_TRANSFORMS = "an ITK or ANTs transform or warp, an AFNI .aff12.1D or a FreeSurfer .lta"
_MOTIONS = (
    "fMRIPrep's hmc transform, MCFLIRT's .mat folder or .par, AFNI's .aff12.1D or SPM's rp_*.txt"
)
# A head keeps its volume. Affine realignment changes it by a few per cent.
_MOST_VOLUME_CHANGE = 0.5


@contextmanager
def _reading(path: Path, wanted: str) -> Iterator[None]:
    require_content(path)
    if not path.exists():
        raise InputError(f"{path} does not exist. Give {wanted}.")
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Could not read {path} ({type(error).__name__}). Give {wanted}."
        ) from error


def read_transforms(paths: Sequence[Path], run: Array, target: Array | None) -> list[PointMap]:
    """A chain from the run to the target, whose affines say how AFNI saw its two ends."""
    _check_ants_outputs(paths)
    last = len(paths) - 1
    return [
        read_transform(path, run if at == 0 else None, target if at == last else None)
        for at, path in enumerate(paths)
    ]


def _check_ants_outputs(paths: Sequence[Path]) -> None:
    """Either slip leaves the regions on the head, so no check of the images would show it."""
    names = [str(each).removesuffix(".gz") for each in paths]
    for at, name in enumerate(names):
        prefix = name.removesuffix("0GenericAffine.mat")
        if prefix == name:
            continue
        if f"{prefix}1InverseWarp.nii" in names:
            raise InputError(
                f"{paths[at].name} goes with ANTs' 1Warp, not with its 1InverseWarp. Register the "
                "run or its anatomy as the moving image, and give that 1Warp as `transform`."
            )
        if f"{prefix}1Warp.nii" in names[:at]:
            raise InputError(
                f"{paths[at].name} must come before its 1Warp. Each `transform` leads from the run "
                "towards the regions, which is the reverse of antsApplyTransforms' order."
            )


def read_transform(path: Path, moving: Array | None = None, fixed: Array | None = None) -> PointMap:
    """For (point, 3) arrays. The file maps points against its name, as ANTs and fMRIPrep do.

    `moving` and `fixed` are the affines of the two images, which AFNI's matrices need.
    """
    with _reading(path, _TRANSFORMS):
        parts = _parts(path, moving, fixed)
    maps = [each if callable(each) else partial(apply_affine, each) for each in parts]
    return partial(through, maps)


def through(maps: Sequence[PointMap], points: Array) -> Array:
    """Apply the maps from the last to the first."""
    for each in maps[::-1]:
        points = each(points)
    return points


def read_affine(path: Path) -> Array:
    """The one 4 × 4 matrix of an ITK file."""
    with _reading(path, "an ITK affine"):
        [matrix] = _parts(path, None, None)
        return np.array(matrix, float)


def _parts(
    path: Path, moving: Array | None, fixed: Array | None
) -> list[Array | DisplacementField]:
    name = path.name.lower()
    is_composite = False
    parts: list[Array | DisplacementField]
    if name.endswith((".nii", ".nii.gz")):
        parts = [_warp(path)]
    elif name.endswith(".mat") and path.read_bytes().isascii():
        raise InputError(
            f"{path.name} is an FSL matrix, which means nothing without its two images. "
            "Convert it to ITK's form, with c3d_affine_tool or lta_convert."
        )
    elif name.endswith(".1d"):
        parts = list(_afni_matrices(_numbers(path), moving, fixed))
    elif name.endswith(".lta"):
        from nitransforms import linear

        parts = list(np.reshape(linear.load(path, fmt="fs").matrix, (-1, 4, 4)))
    else:
        file = read_itk(path)
        parts, is_composite = file.parts, file.is_composite
    if len(parts) > 1 and not is_composite:
        raise InputError(f"{path.name} holds a transform for each frame. Give it as `motion`.")
    for each in parts:
        if not callable(each) and np.linalg.matrix_rank(each) < 4:
            raise InputError(f"{path.name} flattens the volume, so it is damaged. Save it again.")
    return parts


def _warp(path: Path) -> DisplacementField:
    """ANTs and AFNI store LPS displacements, and SPM the RAS points themselves, in one shape."""
    image = nib.Nifti1Image.from_filename(path)
    if image.shape[3:] != (1, 3):
        raise InputError(
            f"{path.name} has the shape {image.shape}, and a warp of ANTs, AFNI or SPM has "
            "(i, j, k, 1, 3). Convert FSL's with `wb_command -convert-warpfield -to-itk`."
        )
    vectors = np.moveaxis(image.get_fdata(dtype=np.float32)[:, :, :, 0], -1, 0)
    sparse_grid = np.s_[:, ::4, ::4, ::4]
    points = np.moveaxis(
        apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3], np.int16), 0, -1)), -1, 0
    )
    spread_as_points, spread_as_shifts = (
        np.nanvar(each[sparse_grid], axis=(1, 2, 3)).sum() for each in (vectors - points, vectors)
    )
    if spread_as_points < spread_as_shifts:
        vectors = (vectors - points).astype(np.float32)
    else:
        vectors[:2] *= -1
    return DisplacementField(np.nan_to_num(vectors), image.affine)


def _numbers(path: Path) -> Array:
    return np.loadtxt(read_text(path)[0].splitlines(), ndmin=2)


def _afni_matrices(values: Array, moving: Array | None, fixed: Array | None) -> Array:
    """AFNI's matrices take the base's LPS points to the source's, each on its cardinal grid."""
    rows = values[:3].reshape(1, 12) if values.shape in ((3, 4), (4, 4)) else values
    matrices = np.tile(np.eye(4), (len(rows), 1, 1))
    matrices[:, :3] = rows.reshape(len(rows), 3, 4)
    return np.linalg.inv(_to_cardinal(moving)) @ LPS @ matrices @ LPS @ _to_cardinal(fixed)


def _to_cardinal(affine: Array | None) -> Array:
    """From the scanner's points to those of the nearest untilted grid with the same origin."""
    if affine is None:
        return np.eye(4)
    steps = np.zeros((3, 3))
    sizes = voxel_sizes(affine)
    for column, (row, sign) in enumerate(nib.io_orientation(affine)):
        steps[int(row), column] = sign * sizes[column]
    return from_matvec(steps, affine[:3, 3]) @ np.linalg.inv(affine)


def read_motion(
    path: Path, affine: Array, shape: tuple[int, ...], centre: Callable[[], Array]
) -> Array:
    """(frame, 4, 4). `shape` is that of the run's (i, j, k), and `centre()` the centre of gravity
    of its middle frame in those indices, about which MCFLIRT turns."""
    with _reading(path, _MOTIONS):
        matrices = _motion(path, affine, shape, centre)
        changes = np.abs(np.linalg.det(matrices) - 1)
    is_rigid = np.isfinite(matrices).all(axis=(1, 2)) & (changes < _MOST_VOLUME_CHANGE)
    if not is_rigid.all():
        raise InputError(
            f"The matrix of frame {np.argmin(is_rigid)} in {path.name} is no motion of a head. "
            f"Give {_MOTIONS}."
        )
    return matrices


def _motion(
    path: Path, affine: Array, shape: tuple[int, ...], centre: Callable[[], Array]
) -> Array:
    # FSL's millimetres are scaled indices, with the first axis reversed in a right-handed image.
    sizes = voxel_sizes(affine)
    to_fsl = np.diag([*sizes, 1])
    if np.linalg.det(affine) > 0:
        to_fsl[0] = -sizes[0], 0, 0, sizes[0] * (shape[0] - 1)
    from_fsl = affine @ np.linalg.inv(to_fsl)
    if path.is_dir():
        files = sorted(path.glob("MAT_*"), key=lambda each: (len(each.name), each.name))
        matrices = np.stack([np.loadtxt(each) for each in files])
        return from_fsl @ np.linalg.inv(matrices) @ np.linalg.inv(from_fsl)
    if path.suffix.lower() in (".h5", ".hdf5") or read_text(path)[0].startswith("#Insight"):
        return np.array(read_itk(path).parts, float)
    values = _numbers(path)
    if values.shape[1] == 12:
        return _afni_matrices(values, affine, affine)
    if values.shape[1] == 6 and path.suffix.lower() == ".par":
        middle = apply_affine(to_fsl, centre())
        turns = Rotation.from_euler("XYZ", -values[:, :3]).as_matrix()
        matrices = np.stack(list(map(from_matvec, turns, values[:, 3:] + middle - turns @ middle)))
        return from_fsl @ np.linalg.inv(matrices) @ np.linalg.inv(from_fsl)
    if values.shape[1] == 6 and path.name.startswith("rp_"):
        turns = Rotation.from_euler("XYZ", values[:, 3:] * [-1, 1, -1]).as_matrix()
        return np.linalg.inv(list(map(from_matvec, turns, values[:, :3])))
    raise InputError(
        f"{path.name} does not say which program's convention it follows. Give {_MOTIONS}."
    )
