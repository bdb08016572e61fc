"""A small run and a user's SENSE, which share no code with the product."""

import numpy as np

import recon
from tests.support import random_complex, small_head, to_images, to_kspace

ROWS, COLUMNS, COILS, R = 24, 16, 6, 3
SHAPE, MAPS = small_head(ROWS, COLUMNS, COILS)
IMAGE = 40 * (SHAPE + 0.5)
GIVEN = {"sensitivities": MAPS, "sensitivity_axes": "coil,y,x", "noise": np.eye(COILS)}
SEED = (8, 10, 0)


def run_of(frames=30, accelerate=R, coil_images=MAPS * IMAGE, seed=0):
    noise = random_complex(np.random.default_rng(seed), frames, COILS, ROWS, COLUMNS) / np.sqrt(2)
    return recon.read(
        to_kspace(coil_images) + noise,
        axes="time,coil,y,x",
        domain="kspace",
        accelerate=accelerate,
        calibration_lines=12,
        voxel_size=(2, 2, 3),
    )


def sense(kspace, maps):
    """Least squares for each set of aliases, at whatever regular acceleration the data have."""
    coils, rows, columns = kspace.shape
    lines = np.flatnonzero(kspace.any(axis=(0, 2)))
    step = np.diff(lines).min()
    sets = maps.reshape(coils, step, -1).transpose(2, 0, 1)
    folded = step * to_images(kspace).reshape(coils, step, -1)[:, 0].T[..., None]
    normal = sets.conj().mT @ sets + 1e-9 * np.eye(step)
    return np.linalg.solve(normal, sets.conj().mT @ folded)[..., 0].T.reshape(rows, columns)


def hann(rows=ROWS, columns=COLUMNS):
    along = [np.cos(np.pi * (np.arange(n) - n // 2) / n) ** 2 for n in (rows, columns)]
    return np.outer(*along)


def scores(estimate, exact):
    """The errors of a sampled map, in its own standard errors."""
    return ((estimate - exact) / estimate.standard_error).values
