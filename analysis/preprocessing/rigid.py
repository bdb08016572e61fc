"""Small rigid moves, for the checks that ask whether one would fit better."""

import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from ammust.arrays import Array

# A turn counts as the arc on a head of this radius, so that all six values are millimetres.
HEAD_MM = 50


def rigid_move(values: Array, centre: Array) -> Array:
    """The 4 × 4 matrix of three shifts and three turns about `centre`."""
    turn = Rotation.from_rotvec(values[3:] / HEAD_MM).as_matrix()
    return from_matvec(turn, values[:3] + centre - turn @ centre)


def root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def some_of(indices: Array, count: int) -> Array:
    """At most `count`, in order, and the same ones each time."""
    if len(indices) <= count:
        return indices
    return np.sort(np.random.default_rng(0).choice(indices, count, replace=False))
