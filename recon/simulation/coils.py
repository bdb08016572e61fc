"""Head arrays of circular loops."""

from collections.abc import Iterator

import numpy as np

from ammust.arrays import Array, hermitian

Loop = tuple[Array, Array, float]
_ARRAY_RADIUS_MM = 150.0
_HELMET_HALF_AXES_MM = np.array([115.0, 135.0, 125.0])
# The helmet covers its ellipsoid from the top down to this share of the height below the centre.
_HELMET_RIM = 0.6
_SEGMENTS = 48
_POINTS_AT_A_TIME = 2048


def loop_field(points: Array, centre: Array, normal: Array, radius: float) -> Array:
    """The Biot-Savart field of a unit current, in units of μ₀/4π, at points (..., 3)."""
    across = np.cross(normal, np.eye(3)[np.argmin(np.abs(normal))])
    across /= np.linalg.norm(across)
    up = np.cross(normal, across)
    angles = 2 * np.pi * np.arange(_SEGMENTS)[:, None] / _SEGMENTS
    wire = radius * (np.cos(angles) * across + np.sin(angles) * up)
    elements = 2 * np.pi / _SEGMENTS * np.cross(normal, wire)
    # Σ e × (p − w) / d³ = (Σ e / d³) × p − Σ (e × w) / d³, which two matrix products give.
    moments = np.hstack([elements, np.cross(elements, wire)])
    offsets = points.reshape(-1, 3) - centre
    sums = np.empty((len(offsets), 6))
    for start in range(0, len(offsets), _POINTS_AT_A_TIME):
        part = offsets[start : start + _POINTS_AT_A_TIME]
        squares = part @ (-2 * wire.T) + ((part**2).sum(axis=1, keepdims=True) + radius**2)
        # The wire's thickness keeps the field finite where it crosses the field of view.
        squares = squares.clip(5.0**2)
        sums[start : start + len(part)] = 1 / (squares * np.sqrt(squares)) @ moments
    return (np.cross(sums[:, :3], offsets) - sums[:, 3:]).reshape(points.shape)


def _rings(coils: int) -> Iterator[Loop]:
    """On a cylinder around the z axis."""
    rings = 1 if coils <= 8 else 2 if coils <= 24 else 4
    per_ring = -(-coils // rings)
    radius = min(1.2 * np.pi * _ARRAY_RADIUS_MM / per_ring, 80.0)
    for coil in range(coils):
        ring, place = divmod(coil, per_ring)
        angle = 2 * np.pi * (place + ring / 2) / per_ring
        normal = np.array([np.sin(angle), np.cos(angle), 0.0])
        height = (ring - (rings - 1) / 2) * 180 / rings
        yield _ARRAY_RADIUS_MM * normal + [0, 0, height], normal, radius


def _helmet(coils: int) -> Iterator[Loop]:
    """Overlapping loops that tile a close-fitting cap evenly, along a golden-angle spiral."""
    area = 2 * np.pi * (1 + _HELMET_RIM) * _HELMET_HALF_AXES_MM.mean() ** 2
    radius = min(1.15 * np.sqrt(area / coils / np.pi), 70.0)
    for coil in range(coils):
        height, angle = 1 - (1 + _HELMET_RIM) * (coil + 0.5) / coils, np.pi * (3 - 5**0.5) * coil
        width = np.sqrt(1 - height**2)
        direction = np.array([width * np.sin(angle), width * np.cos(angle), height])
        normal = direction / _HELMET_HALF_AXES_MM
        yield direction * _HELMET_HALF_AXES_MM, normal / np.linalg.norm(normal), radius


COIL_ARRAYS = {"rings": _rings, "helmet": _helmet}


def loop_sensitivities(points: Array, coils: int, array: str = "rings") -> Array:
    """Bx − iBy of each loop, as (coil, ...). The root sum of squares is 1 at the isocentre."""
    maps, at_centre = np.empty((coils, *points.shape[:-1]), complex), np.empty(coils, complex)
    for coil, loop in enumerate(COIL_ARRAYS[array](coils)):
        maps[coil] = loop_field(points, *loop) @ [1, -1j, 0]
        at_centre[coil] = loop_field(np.zeros(3), *loop) @ [1, -1j, 0]
    maps /= np.linalg.norm(at_centre)
    return maps


def coil_noise(sensitivities: Array, rng: np.random.Generator) -> Array:
    """A covariance of mean variance 1 from sensitivities (coil, voxel) inside the body.

    Half of the noise comes from the body, which coils share as far as they see the same tissue.
    """
    overlap = sensitivities @ hermitian(sensitivities)
    scale = np.sqrt(np.diag(overlap).real)
    gains = rng.uniform(0.85, 1.15, len(scale))
    covariance = (overlap / np.outer(scale, scale) + np.eye(len(scale))) * np.outer(gains, gains)
    return covariance / np.diag(covariance).real.mean()
