"""The regions' outlines on the run's mean image."""

import io
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.image import imsave
from nibabel.affines import voxel_sizes

from ammust.arrays import Array
from ammust.lazy import ndimage
from analysis.preprocessing.region_check import labels_of, mean_on
from analysis.preprocessing.steps import affine_of
from analysis.workflow.results import Results

_SLICES = 5
_PANEL_PIXELS = 220
_LONE_PANEL_PIXELS = 440
_GAP_PIXELS = 6
_OUTLINE = (255, 176, 0)
_FEWEST_SLICES = 8


def outline_section(results: Results) -> list[dict[str, Any]]:
    """What sections/outlines.html shows of each set of regions."""
    if not results.regional:
        return []
    grid = results.regional[0].cleaned.grid
    mean = mean_on(grid, results.run.noisy)
    fits = [each.record for each in results.checks if each.name.startswith("registration")]
    return [
        {
            "label": each.label,
            "picture": outline_picture(
                mean, labels_of(each).reshape(mean.shape), affine_of(grid.geometry)
            ),
            "is_thin": min(mean.shape) < _FEWEST_SLICES,
            "fit": fit,
        }
        for each, fit in zip(results.plan.region_sets, fits, strict=True)
    ]


def outline_picture(mean: Array, labels: Array, affine: Array) -> bytes:
    """A PNG. `mean` and `labels` are (slice, y, x), and `affine` is that of (i, j, k).

    The rows are axial, coronal and sagittal slices, with right, anterior and superior to the right
    or the top. A thin slab shows only its own slices.
    """
    orientation = nib.io_orientation(affine)
    image = nib.apply_orientation(np.abs(mean).T, orientation)
    labels = nib.apply_orientation(labels.T, orientation)
    sizes = np.empty(3)
    sizes[orientation[:, 0].astype(int)] = voxel_sizes(affine)
    white = np.percentile(image[image >= image.mean()], 99) if image.any() else 1.0
    [box] = ndimage.find_objects(((image > 0.1 * white) | (labels > 0)).astype(np.int8))
    box = tuple(slice(max(each.start - 2, 0), each.stop + 2) for each in box)
    is_thin = min(image.shape) < _FEWEST_SLICES
    normals = [int(np.argmin(image.shape))] if is_thin else [2, 1, 0]
    side = _LONE_PANEL_PIXELS if min(image.shape) == 1 else _PANEL_PIXELS
    grey, labels = (image[box] / white).clip(0, 1), labels[box]
    pixels = np.maximum(sizes * grey.shape * side / (sizes * grey.shape).max(), 1).astype(int)
    rows = []
    for normal in normals:
        size = np.delete(pixels, normal)
        panels = [
            _panel(grey.take(at, normal), labels.take(at, normal), size)
            for at in _slices_through(labels, normal)
        ]
        rows.append(np.hstack([_padded(each, side) for each in panels]))
    width = max(each.shape[1] for each in rows)
    buffer = io.BytesIO()
    picture = np.vstack([_padded(each, width - _GAP_PIXELS, 0) for each in rows])
    imsave(buffer, picture, format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def _slices_through(labels: Array, normal: int) -> Array:
    """At even shares of the regions' volume, so that small regions are hit too."""
    places = np.nonzero(labels)[normal] if labels.any() else np.arange(labels.shape[normal])
    shares = (np.arange(_SLICES) + 0.5) / _SLICES
    return np.unique(np.quantile(places, shares, method="nearest"))


def _panel(grey: Array, labels: Array, size: Array) -> Array:
    zoom = size / grey.shape
    shades = ndimage.zoom(grey, zoom, order=1, mode="nearest", grid_mode=True)
    fine = ndimage.zoom(labels, zoom, order=0, mode="nearest", grid_mode=True)
    colours = np.repeat((255 * shades[..., None]).astype(np.uint8), 3, axis=2)
    for axis in 0, 1:
        colours[np.diff(fine, axis=axis, prepend=0) != 0] = _OUTLINE
    return np.rot90(colours)


def _padded(picture: Array, width: int, below: int = _GAP_PIXELS) -> Array:
    spare = width + _GAP_PIXELS - picture.shape[1]
    return np.pad(picture, ((0, below), (spare // 2, spare - spare // 2), (0, 0)))
