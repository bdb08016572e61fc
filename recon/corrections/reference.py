"""Calibration lines from a separate reference scan, moved onto the grid of the run."""

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from ammust.operators.fourier import fourier_matrix
from recon.data.scan import Calibration, Scan

# Fields of view that differ by less than this share count as the same.
_SAME = 0.005


class Reference:
    """`source` is the reference after its own corrections, and `run` the scan it calibrates.

    Where either lacks a voxel size, both are taken to have the same field of view.
    """

    def __init__(self, source: Scan, run: Scan) -> None:
        if source.multiband or (source.slices, source.coils) != (run.slices, run.coils):
            raise InputError(
                f"The reference scan of {run.name} has {source.excitations} separate slices and "
                f"{source.coils} coils, but the run has {run.slices} and {run.coils}. Give a "
                "single-band reference of the same slices, or `sensitivities`."
            )
        self.warnings = [f"In the reference scan: {each}" for each in source.warnings]
        self.assumptions = ["The calibration comes from a separate reference scan."]
        self._source, grid, own = source, run.grid, source.grid
        across = along = 1.0
        if (size := run.geometry.voxel_size) and (own_size := source.geometry.voxel_size):
            across = grid.image_columns * size[0] / (own.image_columns * own_size[0])
            along = grid.rows * size[1] / (own.rows * own_size[1])
        held = np.array(source.available_calibration_lines, int)
        self._rows, lines = _resampling(held, own.rows, grid.rows, along)
        self.lines = tuple(lines.tolist())
        matrix, columns = _resampling(
            np.arange(own.image_columns), own.image_columns, grid.image_columns, across
        )
        self._columns = np.zeros((grid.image_columns, own.image_columns), np.complex64)
        self._columns[columns] = matrix

    def load(self) -> Calibration:
        kspace = self._source.calibration.kspace
        if not _is_identity(self._rows):
            kspace = self._rows @ kspace
        if not _is_identity(self._columns):
            kspace = kspace @ self._columns.T
        return Calibration(kspace, np.array(self.lines, int))


def _is_identity(matrix: Array) -> bool:
    return len(matrix) == matrix.shape[1] and np.allclose(matrix, np.eye(len(matrix)), 0, 1e-9)


def _resampling(held: Array, size: int, new_size: int, ratio: float) -> tuple[Array, Array]:
    """A matrix from the `held` positions of k-space to those among `new_size` that they span,
    for a field of view `ratio` times as wide; and those positions."""
    ratio = 1.0 if abs(ratio - 1) < _SAME else ratio
    wanted = (np.arange(new_size) - new_size // 2) / ratio
    spanned = np.zeros(new_size, bool)
    if len(held):
        spanned = (wanted >= held[0] - size // 2) & (wanted <= held[-1] - size // 2)
    turns = np.outer(wanted[spanned], np.arange(size) - size // 2) / size
    matrix = np.exp(-2j * np.pi * turns) / np.sqrt(size) @ fourier_matrix(size, inverse=True)
    # Only zeros that are exact let the estimators see how far the reference reaches.
    matrix = np.where(np.abs(matrix) > 1e-9, matrix, 0)
    return matrix[:, held].astype(np.complex64), np.flatnonzero(spanned)
