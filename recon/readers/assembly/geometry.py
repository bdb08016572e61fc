"""From slice positions and directions in LPS to an affine in RAS."""

import numpy as np

from ammust.arrays import Array
from recon.data.geometry import Geometry
from recon.data.sampling import Grid

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_POSITION_TOLERANCE_MM = 0.05


def stack_slices(
    positions: Array, directions: Array, voxel: tuple[float, float, float] | None, grid: Grid
) -> tuple[Array, Geometry, list[str]]:
    """The spatial order of the slices, their geometry, and any warning.

    `positions` are the slice centres, and `directions` is (slice, read/phase/slice, LPS).
    """
    as_counted = np.arange(len(positions))
    axes = directions[0].astype(float)
    known = np.isfinite(positions).all() and np.isfinite(directions).all()
    if not known or not np.allclose(axes @ axes.T, np.eye(3), atol=1e-3):
        return as_counted, Geometry(voxel), []
    if not np.allclose(directions, axes, atol=1e-3):
        return as_counted, Geometry(voxel), ["The slices are not parallel, so they have no affine."]
    order = np.argsort(positions @ axes[2], kind="stable")
    if voxel is None:
        return order, Geometry(), []
    spacing = voxel[2]
    if len(order) > 1:
        steps = np.diff(positions[order].astype(float), axis=0)
        spacing = float((steps @ axes[2]).mean())
        is_even = np.allclose(steps, spacing * axes[2], atol=_POSITION_TOLERANCE_MM)
        if not is_even or spacing < _POSITION_TOLERANCE_MM:
            return (
                order,
                Geometry(voxel),
                ["The slices are not evenly stacked, so they have no affine."],
            )
    size = (voxel[0], voxel[1], spacing)
    affine = np.eye(4)
    affine[:3, :3] = axes.T * size
    centre = [grid.image_columns // 2, grid.image_rows // 2, 0]
    affine[:3, 3] = positions[order[0]] - affine[:3, :3] @ centre
    return order, Geometry(size, _LPS_TO_RAS @ affine), []
