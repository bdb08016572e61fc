"""A connectome's square matrices, and the tables of its regions and their pairs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ammust.arrays import Array
from ammust.lazy import xr
from analysis.audits.regional_covariances import PAIR
from analysis.output.large_tables import BLOCK_VALUES, cells_of, write_blocks

MATRICES = ("observed", "induced", "corrected", "p", "q", "disattenuated", "partial")


def write_matrices(folder: Path, stem: str, connectome: xr.Dataset, desc: str = "") -> None:
    """Those of MATRICES that it has, and its figures of each region."""
    entity = f"_desc-{desc}" if desc else ""
    names = connectome.region_a.values.tolist()
    for name in MATRICES:
        if name in connectome:
            path = folder / f"{stem}_stat-{name}{entity}_relmat.tsv"
            write_matrix(path, names, connectome[name].values)
    columns = {"region": np.array(names)}
    columns |= {str(name): each.values for name, each in connectome.items() if each.ndim == 1}
    columns |= _obtained_column(connectome, len(names))
    cells = [cells_of(each) for each in columns.values()]
    write_blocks(folder / f"{stem}{entity}_regions.tsv", list(columns), [cells])


def write_matrix(path: Path, names: Sequence[str], matrix: Array) -> None:
    headings = cells_of(np.array(names))
    step = 1 + BLOCK_VALUES // len(names)
    blocks = (
        [headings[start : start + step], cells_of(matrix[start : start + step])]
        for start in range(0, len(names), step)
    )
    write_blocks(path, ["region", *names], blocks)


def write_pairs(path: Path, tests: xr.Dataset) -> None:
    """A row for each pair of regions, and a column for each matrix."""
    names = cells_of(tests.region_a.values)
    matrices = {str(name): each.values for name, each in tests.items() if each.dims == PAIR}
    firsts, seconds = np.triu_indices(len(names), 1)
    note = _obtained_column(tests, 1)

    def blocks() -> Iterator[list[Array]]:
        for start in range(0, len(firsts), BLOCK_VALUES):
            first = firsts[start : start + BLOCK_VALUES]
            second = seconds[start : start + BLOCK_VALUES]
            yield [
                names[first],
                names[second],
                *(cells_of(each[first, second]) for each in matrices.values()),
                *(cells_of(each).repeat(len(first)) for each in note.values()),
            ]

    write_blocks(path, [*PAIR, *matrices, *note], blocks())


def _obtained_column(connectome: xr.Dataset, rows: int) -> dict[str, Array]:
    """Tables from raw data have no such column: their summary says how each map was obtained."""
    if connectome.attrs.get("obtained") != "estimated":
        return {}
    return {"obtained": np.broadcast_to("estimated", rows)}
