"""The outcome of a comparison: its table, its figure and its files."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from re import escape
from typing import TYPE_CHECKING, Any

import numpy as np

import ammust
from ammust.lazy import xr
from analysis.files.tables import write_table
from analysis.output.json_files import write_json
from analysis.output.names import stem_of
from analysis.output.staging import staged
from analysis.settings.messages import as_flags

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Version 2 adds the columns on a task.
FORMAT_VERSION = 2
_SETTINGS = ("method", "direction", "acceleration", "multiband", "caipi_shift", "fwhm")
_FIGURES = (
    "gfactor_mean",
    "gfactor_p95",
    "snr_median",
    "correlation_median",
    "correlation_p95",
    "false_connections",
    "false_per_voxel",
)
_TEXTS = ("obtained", "note")
_OF_TASK = ("detection_power", "leaked_share", "leaked_activation")


def comparison_files(name: str) -> str:
    """A pattern for the files that a comparison of this scan writes."""
    return rf"{escape(stem_of(name))}_compare\.(tsv|png|json)"


class Comparison:
    """Made by `compare`. `table` runs over the dimension `protocol`, labelled by what differs.

    The figures of a protocol that cannot run are NaN, and its `note` has the reason.

    Parameters
    ----------
    rows : sequence of dict
        Each protocol's settings and figures, by the names of the table's columns.
    settings : dict
        What the protocols share, as plain values.
    assumptions, warnings : list of str
        What the figures rest on, and why they may mislead.
    """

    def __init__(
        self,
        rows: Sequence[dict[str, Any]],
        settings: dict[str, Any],
        assumptions: list[str],
        warnings: list[str],
    ) -> None:
        self.settings, self.assumptions, self.warnings = settings, assumptions, warnings
        columns: dict[str, Any] = {}
        for name in (*_SETTINGS, *_FIGURES, *_TEXTS, *_OF_TASK):
            values = [row.get(name, "" if name in _TEXTS else None) for row in rows]
            is_number = name in (*_FIGURES, *_OF_TASK, "caipi_shift")
            columns[name] = ("protocol", np.array(values, float if is_number else None))
        self.table = xr.Dataset(columns, {"protocol": _labels(rows, settings["fwhm_unit"])})

    def plot(self) -> Figure:
        """Draw the protocols side by side.

        Returns
        -------
        matplotlib.figure.Figure
            The g-factor, the correlation, the false connections, and a task's detection.
        """
        from analysis.comparison.figure import comparison_figure

        return comparison_figure(self.table, self.settings)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write the table, the figure and the settings.

        Parameters
        ----------
        folder : str or Path
            Where to write. It is made if necessary.
        overwrite : bool
            Replace earlier results. Otherwise they raise `InputError`.

        Returns
        -------
        Path
            The table.
        """
        from analysis.report import plots

        name = f"{stem_of(self.settings['file'])}_compare"
        with staged(Path(folder), comparison_files(self.settings["file"]), overwrite) as stage:
            columns = {str(key): each.values.tolist() for key, each in self.table.items()}
            for key in (*_FIGURES, *_OF_TASK, "caipi_shift"):
                columns[key] = [float(f"{round(each, 6):.5g}") for each in columns[key]]
            columns["note"] = list(map(as_flags, columns["note"]))
            write_table(stage / f"{name}.tsv", list(columns), zip(*columns.values(), strict=True))
            (stage / f"{name}.png").write_bytes(plots.as_png(self.plot()))
            versions = {"format_version": FORMAT_VERSION, "ammust_version": ammust.__version__}
            notes = {"assumptions": self.assumptions, "warnings": self.warnings}
            write_json(stage / f"{name}.json", versions | self.settings | notes)
        return Path(folder) / f"{name}.tsv"

    def __repr__(self) -> str:
        table = self.table
        width = max(len(each) for each in ["protocol", *table.protocol.values])
        lines = [f"{'protocol':<{width}}  mean g  correlation  false connections  power  leaked"]
        for at, label in enumerate(table.protocol.values):
            row = {name: each.values[at] for name, each in table.items()}
            text = f"cannot run: {row['note']}"
            if row["obtained"]:
                bound = "at least " if row["obtained"] == "sampled" else ""
                count = f"{bound}{row['false_connections']:,.0f}"
                text = f"{row['gfactor_mean']:6.2f}  {row['correlation_median']:11.2f}  {count:>17}"
                text += f"  {row['detection_power']:5.2f}  {row['leaked_activation']:6.2f}"
            lines.append(f"{label:<{width}}  {text}")
        return "\n".join(lines)


def _labels(rows: Sequence[dict[str, Any]], unit: str) -> list[str]:
    varies = {name for name in _SETTINGS if len({row[name] for row in rows}) > 1}

    def label(row: dict[str, Any]) -> str:
        shift = row["caipi_shift"]
        parts = [
            row["method"] if "method" in varies else "",
            row["direction"] if "direction" in varies else "",
            "" if shift is None else f"multiband {row['multiband']}, shift {shift:.3g}",
            f"R = {row['acceleration']}",
            f"FWHM {row['fwhm']:g} {unit}" if row["fwhm"] else "",
        ]
        return ", ".join(filter(None, parts))

    return [label(row) for row in rows]
