"""Studies whose runs' results come from made-up time series, and not from an audit."""

import json
from dataclasses import dataclass, field

import numpy as np

import analysis
from analysis.audits.pooling import RegionalCovariances, pooled_connectome
from analysis.files.tables import write_table
from analysis.output.regional_file import write_regional
from analysis.studies import child, workers


@dataclass
class MadeUp:
    """`series` is (region, frame), and `thermal` the covariance of the noise in it."""

    series: np.ndarray
    thermal: np.ndarray
    names: list = None
    all_names: list = ()
    cells: dict = field(default_factory=dict)
    summary: dict = field(default_factory=dict)
    effects: list = ()

    def write(self, folder, stem):
        names = self.names or [str(each + 1) for each in range(len(self.series))]
        degrees = self.series.shape[1] - 1
        covariances = RegionalCovariances.of(
            names, np.cov(self.series), self.thermal, degrees, all_names=self.all_names
        )
        tests = pooled_connectome([covariances]).sel(region_a=names, region_b=names)
        tests["leakage"] = tests["induced"] * np.nan
        write_regional(folder / f"{stem}_connectome.npz", covariances, tests)
        if len(self.effects):
            rows = [("a - b", *each) for each in zip(names, self.effects, strict=True)]
            write_table(folder / f"{stem}_activation.tsv", ("contrast", "region", "effect"), rows)
        summary = {"warnings": [], **self.summary}
        (folder / f"{stem}_summary.json").write_text(json.dumps(summary))
        (report := folder / f"{stem}_report.html").write_text("<title></title><h1></h1>")
        return summary, report


def drawn(rng, signal, thermal, frames=100, **others):
    """A run with these covariances of signal and noise."""
    series = np.linalg.cholesky(signal + thermal) @ rng.standard_normal((len(signal), frames))
    return MadeUp(series, thermal, **others)


def study_of(runs, folder, monkeypatch, **options):
    """`runs` are by the stem of their file. Each has the atlas "atlas.nii" unless it names one."""

    def audit_into(source, stage, settings):
        return [runs[source.stem].write(stage, source.stem)]

    monkeypatch.setattr(child, "audit_into", audit_into)
    monkeypatch.setattr(workers, "_in_child", lambda task, *_: child.audit_task(task))
    rows = [
        {"input": f"{stem}.nii", "atlas": "atlas.nii"} | run.cells for stem, run in runs.items()
    ]
    for row, run in zip(rows, runs.values(), strict=True):
        (folder / row["input"]).write_bytes(run.series.tobytes())
        (folder / row["atlas"]).write_text(row["atlas"])
    columns = list(dict.fromkeys(name for row in rows for name in row))
    write_table(folder / "runs.tsv", columns, [list(map(row.get, columns)) for row in rows])
    result = analysis.study(folder / "runs.tsv", folder / "out", workers=1, **options)
    assert not result.failures
    return result.summary
