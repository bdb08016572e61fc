"""The files of an estimate from the images. No name is one that an audit of raw data writes."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np
import xarray as xr

from analysis.images import figures
from analysis.images.summary import WHERE
from analysis.output.sidecars import write_json
from analysis.output.staging import staged
from analysis.report import plots
from analysis.report.templating import render_template
from analysis.tables import write_table

if TYPE_CHECKING:
    from analysis.images.estimate import ImageAudit

_MARK = "aliasing-estimate"
_MOST_SHOWN_PAIRS = 500


def owned_by(stem: str) -> str:
    return rf"{re.escape(stem)}_{_MARK}(\.html|\.json|_pairs\.tsv|_corr\.nii\.gz)"


def save_estimate(audit: "ImageAudit", folder: Path, overwrite: bool) -> Path:
    name = f"{audit.image.stem}_{_MARK}"
    pictures = {"offsets": plots.as_png(audit.plot())}
    if audit.alias_correlation.values.any():
        pictures["map"] = plots.as_png(figures.map_figure(audit))
    flagged = []
    with staged(folder, owned_by(audit.image.stem), overwrite) as stage:
        nib.save(_as_image(audit), stage / f"{name}_corr.nii.gz")
        if audit.pairs is not None:
            columns, rows = _table(audit.pairs)
            write_table(stage / f"{name}_pairs.tsv", columns, rows)
            named = (dict(zip(columns, row, strict=True)) for row in rows)
            flagged = [row for row in named if row["on_alias_offset"]]
        flagged.sort(key=lambda row: -row["aliased_share"])
        shown = {"pictures": pictures, "flagged": flagged[:_MOST_SHOWN_PAIRS], "where": WHERE}
        page = render_template("estimate.html", audit.summary | shown, "analysis.images")
        (stage / f"{name}.html").write_text(page, "utf-8")
        write_json(stage / f"{name}.json", audit.summary)
    return folder / f"{name}.html"


def _table(pairs: xr.Dataset) -> tuple[list[str], list[tuple[Any, ...]]]:
    names = pairs["region_a"].values
    first, second = np.triu_indices(len(names), 1)
    values = [each.values[first, second] for each in pairs.values()]
    rows = zip(*(each.tolist() for each in (names[first], names[second], *values)), strict=True)
    return ["region_a", "region_b", *map(str, pairs)], list(rows)


def _as_image(audit: "ImageAudit") -> nib.Nifti1Image:
    """With the input's geometry, and none of its text or extensions."""
    image, source = nib.Nifti1Image(audit.alias_correlation.values.T, None), audit.image.header
    placing = [f"{kind}_{part}" for kind in ("qoffset", "srow") for part in "xyz"]
    placing += ["quatern_b", "quatern_c", "quatern_d", "qform_code", "sform_code"]
    for field in (*placing, "pixdim", "xyzt_units", "dim_info"):
        image.header[field] = source[field]
    image.header["descrip"] = b"alias correlation, estimated from the images"
    return image
