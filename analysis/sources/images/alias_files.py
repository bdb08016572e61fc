"""The files and the report section of the test for aliasing."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import xarray as xr

from analysis.files.tables import write_table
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
    columns, rows = ([], []) if audit.pairs is None else _table(audit.pairs)
    named = (dict(zip(columns, row, strict=True)) for row in rows)
    flagged = sorted(
        (row for row in named if row["on_alias_offset"]), key=lambda row: -row["aliased_share"]
    )
    shown = flagged[:_MOST_SHOWN_PAIRS]
    return {"sections": ["aliases"], "pictures": pictures, "flagged": shown, "where": WHERE}


def write_alias_files(
    audit: AliasTest, folder: Path, summary: dict[str, Any], section: dict[str, Any]
) -> None:
    name = f"{audit.image.stem}_{_MARK}"
    nib.save(_as_image(audit), folder / f"{name}_corr.nii.gz")
    if audit.pairs is not None:
        write_table(folder / f"{name}_pairs.tsv", *_table(audit.pairs))
    (folder / f"{name}.html").write_text(render_report(summary | section), "utf-8")
    write_json(folder / f"{name}.json", summary)


def _table(pairs: xr.Dataset) -> tuple[list[str], list[tuple[Any, ...]]]:
    names = pairs["region_a"].values
    first, second = np.triu_indices(len(names), 1)
    values = [each.values[first, second] for each in pairs.values()]
    rows = zip(*(each.tolist() for each in (names[first], names[second], *values)), strict=True)
    return ["region_a", "region_b", *map(str, pairs)], list(rows)


def _as_image(audit: AliasTest) -> nib.Nifti1Image:
    """With the input's geometry, and none of its text or extensions."""
    image, source = nib.Nifti1Image(audit.alias_correlation.values.T, None), audit.image.header
    placing = [f"{kind}_{part}" for kind in ("qoffset", "srow") for part in "xyz"]
    placing += ["quatern_b", "quatern_c", "quatern_d", "qform_code", "sform_code"]
    for field in (*placing, "pixdim", "xyzt_units", "dim_info"):
        image.header[field] = source[field]
    image.header["descrip"] = b"alias correlation, estimated from the images"
    return image
