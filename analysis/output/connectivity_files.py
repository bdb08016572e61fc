"""The tables of one set of regions."""

from pathlib import Path

import numpy as np

from analysis.audits.region_pairs import PAIR
from analysis.files.tables import as_cells, write_cells
from analysis.output import outputs
from analysis.settings.audit import Settings
from analysis.workflow.results import RegionalResult

MATRICES = ("observed", "induced", "corrected", "p", "q")


def write_connectivity(folder: Path, stem: str, result: RegionalResult, settings: Settings) -> None:
    tests = result.tests
    if tests is None:
        return
    if label := result.series.regions.label:
        stem = f"{stem}_atlas-{label}"
    names, count = as_cells(tests.region_a.values), tests.sizes["region_a"]
    first, second = np.triu_indices(count, 1)
    pairs = {
        str(name): as_cells(each.values[first, second])
        for name, each in tests.items()
        if each.dims == PAIR
    }
    own = {str(name): as_cells(each.values) for name, each in tests.items() if each.ndim == 1}
    # Tables from raw data have no such column: their summary says how each map was obtained.
    note = {"obtained": "estimated"} if tests.attrs["obtained"] == "estimated" else {}
    for output, columns in (
        (
            outputs.PAIRS,
            dict(zip(PAIR, (names[first], names[second]), strict=True)) | pairs | note,
        ),
        (outputs.REGIONS, {"region": names} | own | note),
    ):
        cells = np.column_stack(np.broadcast_arrays(*columns.values()))
        write_cells(folder / output.name(stem), list(columns), cells)
    for name in (*MATRICES, "disattenuated"):
        square = np.diag(as_cells(np.diag(tests[name].values)))
        square[first, second] = square[second, first] = pairs[name]
        headings = ["region", *tests.region_a.values.tolist()]
        write_cells(
            folder / outputs.MATRIX.name(stem, column=name),
            headings,
            np.column_stack([names, square]),
        )
