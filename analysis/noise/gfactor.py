"""The g-factor, and the unaccelerated reconstruction that it refers to."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ammust import Operator, propagate
from ammust.arrays import Array, complex_normal, divide_or_zero
from ammust.lazy import xr
from ammust.statistics.moments import Moments
from ammust.statistics.replicas import Replicas
from analysis.noise.maps import g_factor
from analysis.noise.pseudo_replicas import fill_with_replicas, room_for_replicas
from analysis.noise.true_object import TrueObject
from analysis.timeseries.reconstruction import Reconstruction
from recon.data.sampling import Pattern

SAME_METHOD, COMBINATION = "same method", "coil combination"
# A method serves as its own reference if full sampling changes the image's level by less.
_SAME_LEVEL = 0.1
# A method ignores added lines if, line for line, they move the image by less than this in energy.
_IGNORED = 1e-3
_NUDGE = 0.01
# Its noise is independent of that of the run's replicas, whose streams count the patterns.
_STREAM = 2**31


@dataclass(frozen=True, eq=False)
class GFactor:
    """`reference` is SAME_METHOD or COMBINATION. `obstacle` is why a user's method is not its own
    reference, if it is not."""

    values: xr.DataArray
    reference: str
    obstacle: str | None = None


@dataclass(frozen=True, eq=False)
class AuditedNoise:
    """`has_jacobian` says whether the method's linearisation gave the `moments`, and `gain` is the
    scale of a user's method where that is arbitrary."""

    reconstruction: Reconstruction
    moments: Moments
    has_jacobian: bool
    replicas: int
    true_object: Callable[[], TrueObject]
    gain: float = 1.0

    @property
    def part(self) -> str:
        """Nonlinear methods may put their noise in one part alone, so magnitudes are compared."""
        is_linear = self.has_jacobian and self.reconstruction.model.is_linear
        return "complex" if is_linear else "mag"


def find_gfactor(noise: AuditedNoise) -> GFactor | None:
    """None where the model names no reference."""
    reconstruction = noise.reconstruction
    scan, obstacle = reconstruction.scan, None
    is_own_reference = reconstruction.is_outside and not reconstruction.names_its_reference
    if is_own_reference:
        obstacle = _obstacle(reconstruction, noise.true_object())
        is_own_reference = obstacle is None
    weights: defaultdict[Pattern, float] = defaultdict(float)
    examples: dict[Pattern, Pattern] = {}
    for pattern, frames in Counter(scan.patterns).items():
        full = pattern.unaccelerated(scan.grid.rows)
        weights[full] += _reduction(reconstruction, pattern, full) * frames / scan.frames
        examples.setdefault(full, pattern)
    variance = noise.moments.variance(noise.part)
    if is_own_reference and all(each in weights for each in set(scan.patterns)):
        # Without acceleration the run is its own reference, and the sampling error cancels.
        unity = g_factor(variance.drop_vars("standard_error", errors="ignore"), variance.values)
        return GFactor(unity.assign_attrs(obtained="exact"), SAME_METHOD)
    reference, squared_error = np.zeros((2, *variance.shape))
    for full, weight in weights.items():
        found: xr.DataArray | None
        if is_own_reference:
            found = _of_same_method(noise, full)
        else:
            found = _of_combination(noise, examples[full], full)
        if found is None:
            return None
        reference += weight * found.values
        if "standard_error" in found.coords:
            squared_error += (weight * found.standard_error.values) ** 2
    values = g_factor(_with_error(variance, reference, squared_error), reference)
    return GFactor(values, SAME_METHOD if is_own_reference else COMBINATION, obstacle)


def _reduction(reconstruction: Reconstruction, pattern: Pattern, full: Pattern) -> float:
    samples = reconstruction.model.scan.grid.samples
    acquired, whole = (reconstruction.steps.pattern_after(each) for each in (pattern, full))
    return whole.sample_count(samples) / acquired.sample_count(samples)


def _with_error(variance: xr.DataArray, reference: Array, squared_error: Array) -> xr.DataArray:
    """The reference's sampling error adds to the variance's own."""
    if not squared_error.any():
        return variance
    own = variance.standard_error.values if "standard_error" in variance.coords else 0.0
    error = np.hypot(own, variance.values * divide_or_zero(np.sqrt(squared_error), reference))
    with_error = variance.assign_coords(standard_error=(variance.dims, error))
    return with_error.assign_attrs(obtained="sampled")


def _of_combination(noise: AuditedNoise, pattern: Pattern, full: Pattern) -> xr.DataArray | None:
    reconstruction = noise.reconstruction
    steps = reconstruction.steps
    operator = reconstruction.model.unaccelerated(
        steps.pattern_after(full) if steps.needs_new_fit else pattern
    )
    if operator is None:
        return None
    if steps.are_operators:
        chain = reconstruction.whole(full, operator)
        variance = _propagated(noise, chain).variance()
        scale = 1.0 if noise.part == "complex" else 0.5
    else:
        variance, scale = _sampled(noise, full, operator), 1.0
    if not reconstruction.names_its_reference:
        scale *= noise.gain**2
    scaled = variance.copy(data=variance.values * scale)
    if "standard_error" in variance.coords:
        return scaled.assign_coords(standard_error=variance.standard_error * scale)
    return scaled


def _of_same_method(noise: AuditedNoise, full: Pattern) -> xr.DataArray:
    reconstruction = noise.reconstruction
    if not noise.has_jacobian:
        return _sampled(noise, full, None)
    kspace = noise.true_object().kspace(full)
    chain = reconstruction.whole(
        full, reconstruction.model.linearise(*reconstruction.seen(full, kspace))
    )
    mean = reconstruction.images(full, kspace[np.newaxis])[0]
    return _propagated(noise, chain, mean).variance(noise.part)


def _propagated(noise: AuditedNoise, chain: Operator, mean: Array | None = None) -> Moments:
    covariance = noise.reconstruction.model.noise.covariance
    return propagate(chain, covariance, output_mean=mean, probes=noise.replicas)


def _sampled(noise: AuditedNoise, full: Pattern, method: Operator | None) -> xr.DataArray:
    reconstruction = noise.reconstruction
    draws = room_for_replicas(reconstruction, noise.replicas)
    fill_with_replicas(
        draws, reconstruction, full, noise.true_object().kspace(full), _STREAM, method
    )
    return Replicas(reconstruction.written.image_space, draws).variance(noise.part)


def _obstacle(reconstruction: Reconstruction, truth: TrueObject) -> str | None:
    """Why the method cannot stand for itself at full sampling, as the end of a sentence."""
    scan = reconstruction.scan
    if scan.multiband:
        return "separates slices that the reference excites one by one"
    pattern = scan.patterns[scan.typical_frame]
    full = pattern.unaccelerated(scan.grid.rows)
    if full == pattern:
        return None
    kspace = truth.kspace(full)
    acquired = np.zeros(kspace.shape[-2:], bool)
    _, at, held = np.intersect1d(full.indices, pattern.indices, return_indices=True)
    acquired[at] = True if pattern.mask is None else pattern.mask[held]
    nudge = complex_normal(np.random.default_rng(0), kspace.shape) * _NUDGE * np.abs(kspace).mean()
    frames = np.stack([kspace, kspace + nudge * acquired, kspace + nudge * ~acquired])
    try:
        plain, by_acquired, by_added = reconstruction.images(full, frames.astype(np.complex64))
    except Exception:
        # A user's code may fail in any way on a pattern that it was not written for.
        return "fails on fully sampled data"
    accelerated = np.abs(reconstruction.images(pattern, truth.kspace(pattern)[np.newaxis])[0])
    level = divide_or_zero(np.abs(plain).sum(dtype=float), accelerated.sum(dtype=float))
    if abs(level - 1) > _SAME_LEVEL:
        return f"gives an image {level:.3g} times as bright from fully sampled data"
    per_acquired = np.linalg.norm((by_acquired - plain).astype(complex)) ** 2 / acquired.sum()
    per_added = np.linalg.norm((by_added - plain).astype(complex)) ** 2 / max((~acquired).sum(), 1)
    return (
        "ignores the further lines of full sampling"
        if per_added < _IGNORED * per_acquired
        else None
    )
