"""ITK's transform files, as ANTs, SimpleITK, 3D Slicer and fMRIPrep write them.

ITK's points are LPS. Everything that leaves this module acts on RAS points.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from ammust import InputError
from ammust.arrays import Array
from ammust.lazy import ndimage
from analysis.files.tables import read_text

LPS = np.diag([-1.0, -1, 1, 1])
_MATRIX_KINDS = (
    "AffineTransform",
    "MatrixOffsetTransformBase",
    "Rigid3DTransform",
    "FixedCenterOfRotationAffineTransform",
    "ScalableAffineTransform",
)
# In voxels: a point on the field's last voxel must not fall outside it by rounding.
_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class DisplacementField:
    """`shifts` is (3, i, j, k) in RAS mm. Points beyond the grid stay where they are.

    Between its voxels the field is a cubic spline, as in fMRIPrep.
    """

    shifts: Array
    affine: Array

    @cached_property
    def _coefficients(self) -> list[Array]:
        return [ndimage.spline_filter(each, output=np.float32) for each in self.shifts]

    def __call__(self, points: Array) -> Array:
        places = apply_affine(np.linalg.inv(self.affine), points)
        last = np.array(self.shifts.shape[1:]) - 1
        inside = ((places > -_ROUNDING) & (places < last + _ROUNDING)).all(axis=1)
        moved = np.array(points, float)
        for axis, coefficients in enumerate(self._coefficients):
            moved[inside, axis] += ndimage.map_coordinates(
                coefficients, places[inside].T, mode="mirror", prefilter=False
            )
        return moved


@dataclass(frozen=True)
class ItkFile:
    """`parts` are 4 × 4 matrices or fields, in the file's order.

    Those of a composite apply from the last to the first. Otherwise each stands alone, as the
    frames' matrices do in a file of motion.
    """

    parts: list[Array | DisplacementField]
    is_composite: bool


@dataclass(frozen=True)
class _Entry:
    type_name: str
    parameters: Array
    fixed: Array


def read_itk(path: Path) -> ItkFile:
    readers = {".h5": _hdf5_entries, ".hdf5": _hdf5_entries, ".mat": _matlab_entries}
    entries = readers.get(path.suffix.lower(), _text_entries)(path)
    parts = [_part(each, path) for each in entries if not each.type_name.startswith("Composite")]
    if not parts:
        raise ValueError("it holds no transform")
    return ItkFile(parts, len(parts) < len(entries))


def _text_entries(path: Path) -> list[_Entry]:
    blocks: list[dict[str, str]] = []
    for line in read_text(path)[0].splitlines():
        key, _, value = line.strip().partition(":")
        if key == "Transform":
            blocks.append({})
        if blocks and not key.startswith("#"):
            blocks[-1][key] = value.strip()
    return [
        _Entry(
            block["Transform"],
            np.array(block.get("Parameters", "").split(), float),
            np.array(block.get("FixedParameters", "").split(), float),
        )
        for block in blocks
    ]


def _matlab_entries(path: Path) -> list[_Entry]:
    from scipy.io import loadmat

    arrays = {name: each for name, each in loadmat(path).items() if not name.startswith("__")}
    fixed = np.ravel(arrays.pop("fixed"))
    return [_Entry(name, np.ravel(each), fixed) for name, each in arrays.items()]


def _hdf5_entries(path: Path) -> list[_Entry]:
    import h5py

    entries = []
    with h5py.File(path, "r") as file:
        for number in sorted(file["TransformGroup"], key=int):
            # ITK before version 5 misspelt the names of the parameters.
            values = {
                name.replace("Tranform", "Transform"): np.ravel(each[()])
                for name, each in file["TransformGroup"][number].items()
            }
            entries.append(
                _Entry(
                    bytes(values["TransformType"][0]).decode(),
                    values.get("TransformParameters", np.empty(0)),
                    values.get("TransformFixedParameters", np.empty(0)),
                )
            )
    return entries


def _part(entry: _Entry, path: Path) -> Array | DisplacementField:
    kind = entry.type_name.split("_")[0]
    if not (np.isfinite(entry.parameters).all() and np.isfinite(entry.fixed).all()):
        raise ValueError("it holds values that are not numbers")
    if not entry.type_name.endswith("_3_3"):
        raise InputError(
            f"{path.name} holds a {entry.type_name}, which does not act on three dimensions. "
            "Register the volumes in 3D."
        )
    if kind.endswith("DisplacementFieldTransform"):
        return _field(entry)
    if kind == "IdentityTransform":
        return np.eye(4)
    if kind == "TranslationTransform":
        return LPS @ from_matvec(np.eye(3), entry.parameters.astype(float)) @ LPS
    matrix, shift = _matrix_and_shift(kind, entry, path)
    centre = entry.fixed[:3]
    return LPS @ from_matvec(matrix, shift + centre - matrix @ centre) @ LPS


def _matrix_and_shift(kind: str, entry: _Entry, path: Path) -> tuple[Array, Array]:
    values = entry.parameters.astype(float)
    if kind in _MATRIX_KINDS:
        return values[:9].reshape(3, 3), values[9:].reshape(3)
    if kind == "Euler3DTransform":
        x, y, z = values[:3]
        # A fourth fixed parameter asks for Rz Ry Rx in place of Rz Rx Ry.
        if entry.fixed[3:].any():
            return Rotation.from_euler("ZYX", (z, y, x)).as_matrix(), values[3:].reshape(3)
        return Rotation.from_euler("ZXY", (z, x, y)).as_matrix(), values[3:].reshape(3)
    if kind == "QuaternionRigidTransform":
        return Rotation.from_quat(values[:4]).as_matrix(), values[4:].reshape(3)
    if kind == "ScaleTransform":
        return np.diag(values.reshape(3)), np.zeros(3)
    if kind == "VersorTransform":
        return _versor(values.reshape(3)), np.zeros(3)
    if kind == "VersorRigid3DTransform":
        return _versor(values[:3]), values[3:].reshape(3)
    if kind == "Similarity3DTransform":
        return values[6] * _versor(values[:3]), values[3:6]
    if kind in ("ScaleVersor3DTransform", "ScaleSkewVersor3DTransform"):
        # ITK adds the scales and skews to the rotation, and does not multiply by them.
        matrix = _versor(values[:3]) + np.diag(values[6:9] - 1)
        if kind == "ScaleSkewVersor3DTransform":
            matrix[~np.eye(3, dtype=bool)] += values[9:]
        return matrix, values[3:6]
    raise InputError(
        f"{path.name} holds a {kind}, which is not read. Save it as an affine, or as a "
        "displacement field with `antsApplyTransforms -o [warp.nii.gz,1]`."
    )


def _versor(vector: Array) -> Array:
    """The rotation of a unit quaternion, of which ITK stores the vector part."""
    return Rotation.from_quat([*vector, np.sqrt(max(1 - vector @ vector, 0))]).as_matrix()


def _field(entry: _Entry) -> DisplacementField:
    size, origin, spacing, directions = np.split(entry.fixed, (3, 6, 9))
    shifts = entry.parameters.astype(np.float32).reshape(*size[::-1].astype(int), 3).T
    shifts[:2] *= -1
    return DisplacementField(shifts, LPS @ from_matvec(directions.reshape(3, 3) * spacing, origin))
