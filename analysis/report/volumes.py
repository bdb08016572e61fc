"""The maps and charts that the page draws for itself."""

from __future__ import annotations

from typing import Any

import nibabel as nib
import numpy as np

from ammust import CoilCovariance
from ammust.arrays import Array, divide_or_zero
from ammust.lazy import xr
from analysis.noise.noisy_series import NoisySeries
from analysis.report.packing import packed
from analysis.timeseries.series import FEWEST_FRAMES_TO_CORRELATE, SpooledSeries
from recon.data.geometry import Geometry

_OPPOSITE = dict(zip("LRAPSI", "RLPAIS", strict=True))
_LEVELS = 500
_BINS = 60


def orientation(geometry: Geometry) -> tuple[bool, dict[str, str]]:
    """Whether rows run upwards, to put anterior or superior at the top; and each side's letter."""
    if geometry.affine is None:
        return False, {}
    right, last, _ = nib.orientations.aff2axcodes(geometry.affine)
    upwards = last in "AS"
    top = last if upwards else _OPPOSITE[last]
    return upwards, {"right": right, "left": _OPPOSITE[right], "top": top, "bottom": _OPPOSITE[top]}


def describe_geometry(geometry: Geometry) -> dict[str, Any]:
    upwards, marks = orientation(geometry)
    size = geometry.voxel_size or (1, 1, 1)
    affine = None if geometry.affine is None else geometry.affine.tolist()
    return {
        "aspect": float(size[1] / size[0]),
        "upwards": upwards,
        "marks": marks,
        "affine": affine,
    }


def scaled(values: Array, label: str, colours: str, low: float, high: float) -> dict[str, Any]:
    """An array with its colour scale."""
    high = high if high > low else low + 1
    limits = [float(low), float(high)]
    step = max(high - low, high) / _LEVELS
    return {"values": packed(values, step), "label": label, "colours": colours, "limits": limits}


def maps_of(
    noisy: NoisySeries, series: SpooledSeries, gfactor: xr.DataArray | None, check: Array | None
) -> dict[str, dict[str, Any]]:
    mask = noisy.mask if noisy.mask.any() else ~noisy.mask
    mean, std = series.mean_magnitude, noisy.thermal_std.values

    def top(values: Array) -> float:
        return float(np.percentile(values[mask], 99.5))

    def in_object(values: Array, label: str, colours: str, *limits: float) -> dict[str, Any]:
        return scaled(np.where(mask, values, np.nan), label, colours, *limits)

    maps = {
        "mean": scaled(mean, "mean magnitude", "gray", 0, top(mean)),
        "thermal_std": in_object(std, "standard deviation", "plasma", 0, top(std)),
    }
    if noisy.strongest is not None:
        maps["strongest"] = in_object(
            noisy.strongest.values, "modulus of the correlation", "magma", 0, 1
        )
    if gfactor is not None:
        values = gfactor.values
        limits = values[mask].min(initial=1.0), max(top(values), 1.1)
        maps["gfactor"] = in_object(values, "g-factor", "viridis", *limits)
    if series.frames >= FEWEST_FRAMES_TO_CORRELATE:
        observed = series.magnitude_std
        ratio, share = divide_or_zero(observed, std), divide_or_zero(std, observed) ** 2
        maps["noise_ratio"] = in_object(ratio, "observed over predicted", "PuOr_r", 0, 2)
        maps["thermal_share"] = in_object(share, "thermal share of the variance", "cividis", 0, 1)
    if check is not None:
        maps["check"] = in_object(check, "linearised over sampled", "PuOr_r", 0.5, 1.5)
    return maps


def noise_histogram(noisy: NoisySeries, series: SpooledSeries) -> dict[str, Any] | None:
    """The object's voxels, counted by observed (rows) and predicted standard deviation."""
    mask = noisy.mask
    if series.frames < FEWEST_FRAMES_TO_CORRELATE or not mask.any():
        return None
    both = np.stack([series.magnitude_std[mask], noisy.thermal_std.values[mask]])
    top = 1.1 * float(np.percentile(both, 99.5, axis=1).max()) or 1.0
    # Outliers are counted at the edge, where they stay visible.
    counts = np.histogramdd(both.clip(0, top).T, _BINS, [(0, top)] * 2)[0]
    logs = np.log10(np.where(counts > 0, counts, np.nan))
    return scaled(logs, "log₁₀ of the number of voxels", "viridis", 0, np.nanmax(logs)) | {
        "top": top
    }


def coil_noise(noise: CoilCovariance) -> dict[str, Any]:
    std = np.sqrt(np.diag(noise.matrix).real.clip(0))
    correlation = np.abs(divide_or_zero(noise.matrix, np.outer(std, std)))
    return scaled(correlation, "modulus of the correlation", "viridis", 0, 1) | {
        "std": std.tolist()
    }
