"""A short list of a run's files, in the order in which to open them."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

from analysis.output.names import INDEX
from analysis.settings.messages import as_flags

_FILES = {
    "report.html": "Open this first, in any browser.",
    "stat-corrected_relmat.tsv": "The matrix without the reconstruction's own correlation.",
    "stat-disattenuated_relmat.tsv": "The same with the shrinkage by thermal noise undone.",
    "connectivity.tsv": "A row for each pair of regions, with tests and intervals.",
    "regions.tsv": "Each region's share of thermal noise.",
    "desc-strongest_corr.nii.gz": "Where distant voxels correlate.",
    "desc-thermal_std.nii.gz": "The noise map.",
    "gfactor.nii.gz": "Where acceleration amplifies the noise.",
    "part-mag_bold.nii.gz": "The reconstructed BOLD series.",
    "desc-motion_timeseries.tsv": "Head motion, as a table of confounds.",
    "seed-*": "Maps of each seed.",
    "space-*": "Maps in the space of the regions.",
    "summary.json": "The report's figures and warnings, for scripts.",
    "model.nc": "With pipeline.json, what `ammust seed` and `ammust null` need.",
}


def write_index(folder: Path, stem: str, headline: Sequence[str]) -> None:
    endings = [each.name.removeprefix(f"{stem}_") for each in folder.iterdir()]
    lines = [f"AMMUST audit of {stem}", "", *textwrap.wrap(as_flags(" ".join(headline)), 90), ""]
    for ending, about in _FILES.items():
        if any(re.fullmatch(ending.replace("*", ".*"), each) for each in endings):
            lines += [f"{stem}_{ending}", f"    {about}"]
    lines += ["", "The manual's page on outputs describes every file."]
    (folder / f"{stem}_{INDEX}").write_text("\n".join(lines) + "\n", "utf-8")
