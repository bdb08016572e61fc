"""Whole studies, with the runs audited in this process."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

import analysis
from ammust import InputError
from analysis.files.tables import read_table
from analysis.output.locking import locked
from analysis.studies import child, workers

pytestmark = pytest.mark.usefixtures("no_pictures")


def test_a_bad_run_is_reported_and_the_others_are_pooled(cli, raw, tmp_path, audited):
    data = shutil.copytree(raw, tmp_path / "data")
    (data / "sub-0/damaged.h5").write_bytes((raw / "sub-0/rest.h5").read_bytes()[:9000])
    result = cli("study", data, "-o", tmp_path, "--atlas", raw / "atlas.nii.gz", status=1)
    assert "sub-0/damaged: failed" in result.stderr
    rows = read_table(tmp_path / "study-runs.tsv").rows
    assert [row[2] for row in rows] == ["failed", "audited", "audited", "audited"]
    group = read_table(tmp_path / "study-connections.tsv")
    runs = [read_table(path) for path in tmp_path.glob("*/rest/rest_connectivity.tsv")]
    for at, row in enumerate(group.rows):
        own = [float(each.rows[at][each.find("induced")]) for each in runs]
        assert float(row[group.find("induced")]) == pytest.approx(sum(own) / 3, abs=1e-7)
    flagged = {tuple(row[1:3]) for row in group.rows if row[group.find("induced_in_all")] == "true"}
    assert flagged == {("1", "3"), ("2", "4")}


@pytest.mark.slow
def test_each_of_several_atlases_has_its_own_groups_and_pooled_matrices(raw, tmp_path, audited):
    """Both number their labels 1 to 4."""
    bands = nib.load(raw / "atlas.nii.gz")
    turned = nib.Nifti1Image(np.array([0, 3, 1, 4, 2], np.int16)[bands.dataobj], bands.affine)
    summary = analysis.study(raw, tmp_path, atlas={"Bands": bands, "Turned": turned}).summary
    assert [(each["atlas"], each["subjects"]) for each in summary["groups"]] == [
        ("Bands", 3),
        ("Turned", 3),
    ]
    assert not summary["warnings"]
    for first, second in (
        ("study-group-1_stat-observed", "study-group-2_stat-observed"),
        [f"sub-0/sub-0_atlas-{each}_stat-observed_desc-pooled" for each in ("Bands", "Turned")],
    ):
        one, other = (
            np.loadtxt(tmp_path / f"{each}_relmat.tsv", skiprows=1)[:, 1:]
            for each in (first, second)
        )
        np.testing.assert_allclose(other[np.ix_([2, 0, 3, 1], [2, 0, 3, 1])], one, atol=1e-6)


def test_a_run_is_audited_again_only_if_something_changed(raw, tmp_path, audited, monkeypatch):
    def write_little(source, folder, settings):
        for name in ("rest_mask.nii.gz", "rest_summary.json", "rest_report.html"):
            (folder / name).write_text('{"warnings": []}')
        return [({}, folder / "rest_report.html")]

    def redone(**options):
        audited.clear()
        assert not analysis.study(data, out, atlas=data / "atlas.nii.gz", **options).failures
        return "".join(name[4] for name in audited)

    monkeypatch.setattr(child, "audit_into", write_little)
    data = shutil.copytree(raw, tmp_path / "data")
    out = data / "derivatives"
    assert (redone(), redone(), redone(fwhm=0)) == ("012", "", "")
    shutil.copy(data / "sub-0/rest.h5", data / "sub-1/rest.h5")
    assert redone() == "1"
    (out / "sub-2/rest/rest_mask.nii.gz").unlink()
    (out / "sub-0/rest/record.json").write_text("{")
    assert redone() == "02"
    (data / "atlas.nii.gz").write_text("another")
    assert (redone(), redone(fwhm=4), redone(fwhm=4, overwrite=True)) == ("012",) * 3
    (out / "sub-0/rest/record.json").write_text(json.dumps({"format_version": 3}))
    with pytest.raises(InputError, match="Upgrade"):
        redone()


def test_results_that_are_not_the_studys_are_kept(raw, tmp_path, audited):
    for name in ("sub-0", "sub-1", "sub-2"):
        (tmp_path / name / "rest").mkdir(parents=True)
        (tmp_path / name / "rest/rest_summary.json").write_text("mine")
    assert "`overwrite`" in analysis.study(raw, tmp_path).failures["sub-1/rest"]
    assert (tmp_path / "sub-1/rest/rest_summary.json").read_text() == "mine"


def test_a_study_that_cannot_run_says_why(cli, raw, tmp_path, monkeypatch):
    def refusal(*arguments):
        return cli("study", *arguments, "-o", tmp_path, status=2).stderr

    assert "no raw run" in refusal(tmp_path)
    assert "ammust audit" in refusal(raw / "sub-0/rest.h5")
    assert "at least 1" in refusal(raw, "--workers", "0")
    assert "nonsense" in refusal(raw, "--method", "nonsense")
    with locked(tmp_path / ".ammust-study-lock"):
        assert "Another study" in refusal(raw)
    monkeypatch.setattr(workers, "find_spec", lambda name: None)
    assert "ammust[cluster]" in refusal(raw, "--scheduler", "tcp://127.0.0.1:8786")
    assert not list(tmp_path.iterdir())
