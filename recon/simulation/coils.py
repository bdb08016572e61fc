"""A head array of circular loops."""

import numpy as np

from ammust.arrays import Array, hermitian

_ARRAY_RADIUS_MM = 150.0
_SEGMENTS = 48


def loop_field(points: Array, centre: Array, normal: Array, radius: float) -> Array:
    """The Biot-Savart field of a unit current, in units of μ₀/4π, at points (..., 3)."""
    across = np.cross(normal, np.eye(3)[np.argmin(np.abs(normal))])
    across /= np.linalg.norm(across)
    up = np.cross(normal, across)
    field = np.zeros(points.shape)
    for angle in 2 * np.pi * np.arange(_SEGMENTS) / _SEGMENTS:
        offset = points - (centre + radius * (np.cos(angle) * across + np.sin(angle) * up))
        element = 2 * np.pi * radius / _SEGMENTS * (np.cos(angle) * up - np.sin(angle) * across)
        # The wire's thickness keeps the field finite where it crosses the field of view.
        distance = np.sqrt((offset**2).sum(axis=-1, keepdims=True)).clip(5.0)
        field += np.cross(element, offset) / distance**3
    return field


def loop_sensitivities(points: Array, coils: int) -> Array:
    """Bx − iBy of loops on rings around the z axis, as (coil, ...).

    The root sum of squares is 1 at the isocentre.
    """
    rings = 1 if coils <= 8 else 2 if coils <= 24 else 4
    per_ring = -(-coils // rings)
    radius = min(1.2 * np.pi * _ARRAY_RADIUS_MM / per_ring, 80.0)
    flat = np.concatenate([points.reshape(-1, 3), np.zeros((1, 3))])
    maps = np.empty((coils, len(flat)), complex)
    for coil in range(coils):
        ring, place = divmod(coil, per_ring)
        angle = 2 * np.pi * (place + ring / 2) / per_ring
        normal = np.array([np.sin(angle), np.cos(angle), 0.0])
        height = (ring - (rings - 1) / 2) * 180 / rings
        field = loop_field(flat, _ARRAY_RADIUS_MM * normal + [0, 0, height], normal, radius)
        maps[coil] = field[:, 0] - 1j * field[:, 1]
    return (maps[:, :-1] / np.linalg.norm(maps[:, -1])).reshape(coils, *points.shape[:-1])


def coil_noise(sensitivities: Array, rng: np.random.Generator) -> Array:
    """A covariance of mean variance 1 from sensitivities (coil, voxel) inside the body.

    Half of the noise comes from the body, which coils share as far as they see the same tissue.
    """
    overlap = sensitivities @ hermitian(sensitivities)
    scale = np.sqrt(np.diag(overlap).real)
    gains = rng.uniform(0.85, 1.15, len(scale))
    covariance = (overlap / np.outer(scale, scale) + np.eye(len(scale))) * np.outer(gains, gains)
    return covariance / np.diag(covariance).real.mean()
