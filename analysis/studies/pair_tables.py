"""Values for pairs of regions, as rows and as matrices. There may be half a million pairs."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ammust.arrays import Array
from analysis.output.large_tables import BLOCK_VALUES, cells_of, write_blocks
from analysis.output.matrix_files import write_matrix


@dataclass(frozen=True, eq=False)
class PairTable:
    """`first` and `second` are positions in `names`. Each column has a value for each pair."""

    names: tuple[str, ...]
    first: Array
    second: Array
    columns: dict[str, Array]

    @classmethod
    def of(cls, names: Sequence[str], triangles: Mapping[str, Array], kept: Array) -> "PairTable":
        """From upper triangles, of which the pairs marked in `kept` stay."""
        first, second = np.triu_indices(len(names), 1)
        columns = {name: values[kept] for name, values in triangles.items()}
        return cls(tuple(names), first[kept], second[kept], columns)

    def __len__(self) -> int:
        return len(self.first)

    def used_regions(self) -> Array:
        return np.union1d(self.first, self.second)

    def rows(self, chosen: Array) -> list[dict[str, Any]]:
        return [
            {"region_a": self.names[self.first[at]], "region_b": self.names[self.second[at]]}
            | {name: values[at].item() for name, values in self.columns.items()}
            for at in chosen
        ]

    def matrix(self, column: str) -> Array:
        """(region, region), with NaN on the diagonal and where a pair is missing."""
        matrix = np.full((len(self.names), len(self.names)), np.nan)
        matrix[self.first, self.second] = self.columns[column]
        matrix[self.second, self.first] = self.columns[column]
        return matrix

    def write_matrix(self, path: Path, column: str, diagonal: float, all_regions: bool) -> None:
        used = self.used_regions()
        matrix = self.matrix(column)
        matrix[used, used] = diagonal
        shown = np.arange(len(self.names)) if all_regions else used
        write_matrix(path, [self.names[at] for at in shown], matrix[np.ix_(shown, shown)])

    def append_to(self, path: Path, before: Mapping[str, Any], after: Mapping[str, Any]) -> None:
        """`before` and `after` are further columns, with one value in all rows."""
        names = cells_of(np.array(self.names))

        def constant(values: Mapping[str, Any], rows: int) -> list[Array]:
            known = (np.nan if each is None else each for each in values.values())
            return [cells_of(np.array([each])).repeat(rows) for each in known]

        def block(part: slice) -> list[Array]:
            pair = [names[self.first[part]], names[self.second[part]]]
            values = [_cells(each[part]) for each in self.columns.values()]
            rows = len(pair[0])
            return [*constant(before, rows), *pair, *values, *constant(after, rows)]

        headings = [*before, "region_a", "region_b", *self.columns, *after]
        blocks = (block(slice(at, at + BLOCK_VALUES)) for at in range(0, len(self), BLOCK_VALUES))
        if not path.exists():
            write_blocks(path, headings, blocks)
            return
        addition = path.with_suffix(".part")
        write_blocks(addition, headings, blocks)
        with addition.open("rb") as source, path.open("ab") as target:
            source.readline()
            shutil.copyfileobj(source, target)
        addition.unlink()


def rearranged(triangle: Array, names: Sequence[str], wanted: Sequence[str]) -> Array:
    """An upper triangle over `names` as one over `wanted`, with NaN for the regions it lacks."""
    if tuple(names) == tuple(wanted):
        return triangle
    # The last row and column stay NaN, and stand for any missing region.
    matrix = np.full((len(names) + 1, len(names) + 1), np.nan, triangle.dtype)
    upper = _upper(len(names))
    matrix[:-1, :-1][upper] = triangle
    matrix.T[:-1, :-1][upper] = triangle
    position = {name: at for at, name in enumerate(names)}
    order = [position.get(name, -1) for name in wanted]
    return upper_triangle(matrix[order][:, order])


def upper_triangle(matrix: Array) -> Array:
    return matrix[_upper(len(matrix))]


def _upper(size: int) -> Array:
    return ~np.tri(size, dtype=bool)


def _cells(values: Array) -> Array:
    """Counts of subjects take few values, so each of those is turned into text once."""
    if values.dtype.kind != "i":
        return cells_of(values)
    return cells_of(np.arange(values.max() + 1))[values]
