"""STEM_connectome.npz: what pooling and a group's statistics need of one run's regions.

It is not compressed, and each matrix is a member of its own, so one of them is read quickly.
Matrices are symmetric, and stored as their upper triangle with the diagonal, in single precision.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.npyio import NpzFile

from ammust import InputError
from ammust.arrays import Array
from ammust.lazy import xr
from analysis.audits.regional_covariances import RegionalCovariances, places_in
from recon.files.detection import reading

FORMAT_VERSION = 1
_OF_EACH_REGION = ("variance", "degrees", "largest_mode")
_COVARIANCES = ("observed", "thermal", "thermal_error", "overlap")
_MEASURES = ("induced", "corrected", "leakage", "disattenuated", "disattenuated_pairwise")


def write_regional(path: Path, covariances: RegionalCovariances, tests: xr.Dataset) -> None:
    """`tests` is over `covariances.names`."""
    upper = _upper(len(covariances.names))
    matrices = {name: getattr(covariances, name) for name in _COVARIANCES}
    matrices |= {name: tests[name].values for name in _MEASURES}
    members: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "names": covariances.names,
        "all_names": covariances.all_names,
        **{name: getattr(covariances, name) for name in _OF_EACH_REGION},
        **{name: each[upper].astype(np.float32) for name, each in matrices.items()},
    }
    np.savez(path, **members)


def read_regional(path: Path) -> RegionalCovariances:
    with _opened(path) as stored:
        all_names, names = _names_in(stored)
        return RegionalCovariances(
            names=names,
            all_names=all_names,
            **{name: stored[name] for name in _OF_EACH_REGION},
            **{name: _square(stored[name], len(names)) for name in _COVARIANCES},
        )


def read_region_names(path: Path) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Every region of the atlas, and those with data."""
    with _opened(path) as stored:
        return _names_in(stored)


def read_measures(path: Path, measures: Sequence[str]) -> dict[str, Array]:
    """Over the pairs of all the atlas's regions, as `np.triu_indices(count, 1)` orders them.

    Pairs of a region without data are NaN.
    """
    with _opened(path) as stored:
        all_names, names = _names_in(stored)
        is_pair = ~np.eye(len(names), dtype=bool)[_upper(len(names))]
        has_data = np.zeros(len(all_names), bool)
        has_data[places_in(all_names, names)] = True
        is_held = np.outer(has_data, has_data)[~np.tri(len(all_names), dtype=bool)]
        found = {name: np.full(len(is_held), np.nan, np.float32) for name in measures}
        for name, values in found.items():
            values[is_held] = stored[name][is_pair]
        return found


@contextmanager
def _opened(path: Path) -> Iterator[NpzFile]:
    with reading(path), path.open("rb") as file, np.load(file) as stored:
        if (version := int(stored["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{path.name} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade AMMUST."
            )
        yield stored


def _names_in(stored: NpzFile) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return tuple(stored["all_names"].tolist()), tuple(stored["names"].tolist())


def _upper(count: int) -> Array:
    return ~np.tri(count, k=-1, dtype=bool)


def _square(triangle: Array, count: int) -> Array:
    upper = _upper(count)
    matrix = np.empty((count, count))
    matrix[upper] = triangle
    matrix.T[upper] = triangle
    return matrix
