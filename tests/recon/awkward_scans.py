"""Small scans with the awkward features that every method has to take."""

from dataclasses import replace

import numpy as np

import recon
from recon.data.sampling import Grid, Pattern
from tests.support import random_complex, small_head, to_images, to_kspace

CASES = [
    "plain",
    "odd sizes",
    "slices",
    "readout oversampling",
    "phase oversampling",
    "partial Fourier",
    "asymmetric echo",
    "dead channel",
    "tiny scale",
    "huge scale",
]


def full_scan(case="plain", rows=36, columns=24, coils=6, noise=0.002):
    """Two fully sampled frames, and the root sum of squares (slice, y, x) of the first."""
    rows, columns = (rows + 1, columns - 1) if case == "odd sizes" else (rows, columns)
    image, maps = small_head(rows, columns, coils)
    images = (maps * image)[None]
    if case == "slices":
        images = np.concatenate([images, 0.5 * images[:, ::-1, ::-1]])
    wide = 2 * columns if case == "readout oversampling" else columns
    images = np.pad(images, [(0, 0)] * 3 + [((wide - columns) // 2,) * 2])
    kspace = to_kspace(images) + noise * random_complex(np.random.default_rng(0), 2, *images.shape)
    kspace *= {"tiny scale": 1e-9, "huge scale": 1e9}.get(case, 1)
    first_line = rows // 5 if case == "partial Fourier" else 0
    first_sample = columns // 5 if case == "asymmetric echo" else 0
    kspace[..., :first_line, :] = kspace[..., :first_sample] = 0
    if case == "dead channel":
        kspace[:, :, 1] = 0
    shown = rows - 4 if case == "phase oversampling" else rows
    scan = recon.Scan(
        "test",
        "array",
        Grid(rows, wide, shown, columns, first_sample, wide - first_sample),
        coils,
        len(images),
        (Pattern(tuple(range(first_line, rows))),) * 2,
        lambda frames, lines: kspace[list(frames)][..., lines, first_sample:].astype(np.complex64),
    )
    top, left = (rows - shown) // 2, (wide - columns) // 2
    return scan, root_sum_of_squares(kspace[0])[:, top : top + shown, left : left + columns]


def with_changing_offset(scan):
    first = scan.patterns[0]
    shifted = Pattern(tuple(line + 1 for line in first.lines if line + 1 < scan.grid.rows))
    return replace(scan, patterns=(first, shifted))


def real_scan(folder, name):
    scan = recon.read(folder / name, axes="y,x,coil" if name.endswith(".mat") else None)
    return scan, root_sum_of_squares(scan.frame(0)[0])


def root_sum_of_squares(kspace):
    return np.linalg.norm(to_images(kspace), axis=-3)
