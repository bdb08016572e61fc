"""Objects and networks, as functions of position in RAS millimetres."""

import numpy as np

from ammust.arrays import Array

# Toft's modified Shepp-Logan phantom: value, half axes, centre, and rotation in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)
# The centres of each network's regions, which run through all slices.
NETWORKS = (((-55.0, -15.0), (55.0, -15.0)), ((-25.0, -60.0), (25.0, 60.0)))
_REGION_RADIUS_MM = 10.0
MARKER_MM = (-35.0, 20.0, 28.0)


def _ellipse(points: Array, a: float, b: float, x: float, y: float, degrees: float) -> Array:
    """The distance from the centre, in units of the ellipse's own radius."""
    turned = (points[..., 0] - x + 1j * (points[..., 1] - y)) * np.exp(-1j * np.radians(degrees))
    return np.hypot(turned.real / a, turned.imag / b)


def shepp_logan(points: Array) -> Array:
    """The same in every slice, and 221 mm long."""
    values = sum(value * (_ellipse(points / 120, *shape) <= 1) for value, *shape in _ELLIPSES)
    return np.asarray(values).round(6).clip(0)


def brain(points: Array) -> Array:
    """Scalp, folded grey matter, white matter, ventricles, and a bright spot on the left."""
    x, y, z = np.moveaxis(points, -1, 0)

    def inside(distance: Array, softness: float = 0.012) -> Array:
        return (1 + np.tanh((1 - distance) / softness)) / 2

    def body(a: float, b: float, c: float, x0: float, y0: float, degrees: float = 0) -> Array:
        return np.hypot(_ellipse(points, a, b, x0, y0, degrees), z / c)

    radius, angle = np.hypot(np.hypot(x / (74 - 0.06 * y), y / 94), z / 85), np.arctan2(x, y)
    folds = 0.07 * np.sin(17 * angle + z / 9) + 0.04 * np.sin(7 * angle + 1 - z / 14)
    value = 0.35 * (inside(radius / 1.14) - inside(radius / 1.07)) + 0.85 * inside(radius)
    value -= (
        0.22 * inside(radius / (0.76 + folds), 0.03) * inside(4 / np.maximum(abs(x), 1e-3), 0.4)
    )
    for side in (-1, 1):
        value += 0.37 * inside(body(6, 24, 22, 13 * side, 4, 10 * side), 0.12)
        value += 0.18 * inside(body(8, 13, 18, 29 * side, -6), 0.15)
    value += 0.35 * inside(body(5, 5, 60, -34, -34), 0.2)
    return np.where(value > 1e-3, value, 0.0)


def marker(points: Array) -> Array:
    """A plain head with one bright spot, left, front and above, to check where an image lies."""
    head = np.linalg.norm(points / [75, 95, 85], axis=-1) <= 1
    return head * (0.3 + np.exp(-(((points - MARKER_MM) / 12) ** 2).sum(axis=-1) / 2))


PHANTOMS = {"brain": brain, "shepp-logan": shepp_logan, "marker": marker}


def region_labels(points: Array, networks: int) -> tuple[Array, Array]:
    """A label image counted from 1, and the network (from 0) of each label."""
    labels, members = np.zeros(points.shape[:-1], np.int16), []
    for network, centres in enumerate(NETWORKS[:networks]):
        for x, y in centres:
            members.append(network)
            labels[_ellipse(points, _REGION_RADIUS_MM, _REGION_RADIUS_MM, x, y, 0) <= 1] = len(
                members
            )
    return labels, np.array(members, int)
