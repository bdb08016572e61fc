"""The files and the report section of the test for aliasing."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import xarray as xr

from ammust.arrays import Array
from analysis.files.tables import as_cells, write_cells
from analysis.noise.estimation.search import Search
from analysis.output.json_files import write_json
from analysis.report import plots
from analysis.report.page import render_report
from analysis.sources.images import figures
from analysis.sources.images.alias_test import AliasTest
from analysis.sources.images.stated_tests import WHERE

_MARK = "aliasing-estimate"
_MOST_SHOWN_PAIRS = 500


def alias_section(audit: AliasTest, search: Search) -> dict[str, Any]:
    pictures = {"offsets": plots.as_png(figures.search_figure(search))}
    if audit.alias_correlation.values.any():
        pictures["map"] = plots.as_png(figures.map_figure(audit))
    shown = []
    if audit.pairs is not None:
        table = _table(audit.pairs)
        flagged = np.flatnonzero(table["on_alias_offset"])
        order = np.argsort(-table["aliased_share"][flagged], kind="stable")[:_MOST_SHOWN_PAIRS]
        shown = [{name: each.item(at) for name, each in table.items()} for at in flagged[order]]
    return {"sections": ["aliases"], "pictures": pictures, "flagged": shown, "where": WHERE}


def write_alias_files(
    audit: AliasTest, folder: Path, summary: dict[str, Any], section: dict[str, Any]
) -> None:
    name = f"{audit.image.stem}_{_MARK}"
    nib.save(_as_image(audit), folder / f"{name}_corr.nii.gz")
    if audit.pairs is not None:
        table = _table(audit.pairs)
        cells = np.column_stack([as_cells(each) for each in table.values()])
        write_cells(folder / f"{name}_pairs.tsv", list(table), cells)
    (folder / f"{name}.html").write_text(render_report(summary | section), "utf-8")
    write_json(folder / f"{name}.json", summary)


def _table(pairs: xr.Dataset) -> dict[str, Array]:
    names = pairs["region_a"].values
    first, second = np.triu_indices(len(names), 1)
    values = {str(name): each.values[first, second] for name, each in pairs.items()}
    return {"region_a": names[first], "region_b": names[second]} | values


def _as_image(audit: AliasTest) -> nib.Nifti1Image:
    """With the input's geometry, and none of its text or extensions."""
    image, source = nib.Nifti1Image(audit.alias_correlation.values.T, None), audit.image.header
    placing = [f"{kind}_{part}" for kind in ("qoffset", "srow") for part in "xyz"]
    placing += ["quatern_b", "quatern_c", "quatern_d", "qform_code", "sform_code"]
    for field in (*placing, "pixdim", "xyzt_units", "dim_info"):
        image.header[field] = source[field]
    image.header["descrip"] = b"alias correlation, estimated from the images"
    return image
