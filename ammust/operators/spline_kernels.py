"""Compiled loops that evaluate a spline at scattered points, and their transpose."""

import numpy as np

from ammust.arrays import Array
from ammust.compiling import inlined, kernel


@inlined
def _taps(place: float, size: int, order: int, weights: Array) -> tuple[int, int, int]:
    """Fills `weights`. Returns the index of the first, and the range of those within the axis."""
    if size == 1 or order == 0:
        first, count, weights[0] = 0 if size == 1 else int(np.floor(place + 0.5)), 1, 1.0
    else:
        first = int(np.floor(place))
        rest, count = place - first, order + 1
        if order == 1:
            weights[0], weights[1] = 1 - rest, rest
        else:
            first, left = first - 1, 1 - rest
            weights[0], weights[3] = left * left * left / 6, rest * rest * rest / 6
            weights[1] = 2 / 3 - rest * rest * (1 - rest / 2)
            weights[2] = 2 / 3 - left * left * (1 - left / 2)
    return first, max(0, -first), min(count, size - first)


@kernel
def evaluate(coefficients: Array, points: Array, order: int, values: Array) -> None:
    along_z, along_y, along_x = np.zeros(4), np.zeros(4), np.zeros(4)
    for at in range(points.shape[1]):
        z, z_from, z_to = _taps(points[0, at], coefficients.shape[0], order, along_z)
        y, y_from, y_to = _taps(points[1, at], coefficients.shape[1], order, along_y)
        x, x_from, x_to = _taps(points[2, at], coefficients.shape[2], order, along_x)
        total = 0.0
        for k in range(z_from, z_to):
            for j in range(y_from, y_to):
                line = 0.0
                for i in range(x_from, x_to):
                    line += (
                        along_x[i] * coefficients[np.uintp(z + k), np.uintp(y + j), np.uintp(x + i)]
                    )
                total += along_z[k] * along_y[j] * line
        values[at] = total


@kernel
def spread(coefficients: Array, points: Array, order: int, values: Array) -> None:
    along_z, along_y, along_x = np.zeros(4), np.zeros(4), np.zeros(4)
    for at in range(points.shape[1]):
        if values[at] == 0:
            continue
        z, z_from, z_to = _taps(points[0, at], coefficients.shape[0], order, along_z)
        y, y_from, y_to = _taps(points[1, at], coefficients.shape[1], order, along_y)
        x, x_from, x_to = _taps(points[2, at], coefficients.shape[2], order, along_x)
        for k in range(z_from, z_to):
            for j in range(y_from, y_to):
                line = along_z[k] * along_y[j] * values[at]
                for i in range(x_from, x_to):
                    coefficients[np.uintp(z + k), np.uintp(y + j), np.uintp(x + i)] += (
                        line * along_x[i]
                    )
