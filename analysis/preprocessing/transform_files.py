"""Transforms and motion parameters as other programs write them.

All become maps of RAS points in the direction that resampling needs: from the target to the run,
and from the reference to each frame.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from ammust import InputError
from ammust.arrays import Array
from analysis.files.tables import read_text

PointMap = Callable[[Array], Array]
_LPS = np.diag([-1.0, -1, 1, 1])


@contextmanager
def _reading(path: Path, wanted: str) -> Iterator[None]:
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


def read_transform(path: Path, inverse: bool = False) -> PointMap:
    """For (point, 3) arrays. The file maps points against its name, as ANTs and fMRIPrep do."""
    from nitransforms import linear, manip, nonlinear

    name = path.name.lower()
    with _reading(
        path, "an ITK or ANTs affine, .h5 or warp, an AFNI .aff12.1D or a FreeSurfer .lta"
    ):
        if name.endswith(".h5"):
            transform = manip.load(path, fmt="h5")
        elif name.endswith((".nii", ".nii.gz")):
            transform = nonlinear.load(path, fmt="itk")
        elif name.endswith(".mat") and path.read_bytes().isascii():
            raise InputError(
                f"{path.name} is an FSL matrix, which means nothing without its two images. "
                "Convert it to ITK's form, with c3d_affine_tool or lta_convert."
            )
        else:
            transform = linear.load(
                path, fmt={".1d": "afni", ".lta": "fs"}.get(path.suffix.lower(), "itk")
            )
            if np.size(transform.matrix) != 16:
                raise InputError(
                    f"{path.name} holds a transform for each frame. Give it as `motion`."
                )
            transform = linear.Affine(np.reshape(transform.matrix, (4, 4)))
        transform = ~transform if inverse else transform
    return lambda points: np.asarray(transform.map(points), float)


def read_motion(
    path: Path, affine: Array, shape: tuple[int, ...], centre: Callable[[], Array]
) -> Array:
    """(frame, 4, 4). `shape` is that of the run's (i, j, k), and `centre()` the centre of gravity
    of its middle frame in those indices, about which MCFLIRT turns."""
    # FSL's millimetres are scaled indices, with the first axis reversed in a right-handed image.
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    scaled = np.diag([*sizes, 1])
    if np.linalg.det(affine) > 0:
        scaled[0] = -sizes[0], 0, 0, sizes[0] * (shape[0] - 1)
    from_fsl = affine @ np.linalg.inv(scaled)
    wanted = (
        "fMRIPrep's hmc transform, MCFLIRT's .mat folder or .par, AFNI's .aff12.1D or SPM's "
        "rp_*.txt"
    )
    with _reading(path, wanted):
        if path.is_dir():
            matrices = np.stack([np.loadtxt(each) for each in sorted(path.glob("MAT_*"))])
            return from_fsl @ np.linalg.inv(matrices) @ np.linalg.inv(from_fsl)
        if (text := read_text(path)[0]).startswith("#Insight"):
            from nitransforms import linear

            return np.reshape(linear.load(path, fmt="itk").matrix, (-1, 4, 4))
        values = np.loadtxt(text.splitlines(), ndmin=2)
        if values.shape[1] == 12:
            return (
                _LPS
                @ np.stack([np.vstack([row.reshape(3, 4), [0, 0, 0, 1]]) for row in values])
                @ _LPS
            )
        if values.shape[1] == 6 and path.suffix.lower() == ".par":
            middle, turns = (
                (scaled @ [*centre(), 1])[:3],
                Rotation.from_euler("XYZ", -values[:, :3]).as_matrix(),
            )
            matrices = np.stack(
                list(map(from_matvec, turns, values[:, 3:] + middle - turns @ middle))
            )
            return from_fsl @ np.linalg.inv(matrices) @ np.linalg.inv(from_fsl)
        if values.shape[1] == 6 and re.match("rp_", path.name):
            turns = Rotation.from_euler("XYZ", values[:, 3:] * [-1, 1, -1]).as_matrix()
            return np.linalg.inv(list(map(from_matvec, turns, values[:, :3])))
    raise InputError(
        f"{path.name} does not say which program's convention it follows. Give {wanted}."
    )
