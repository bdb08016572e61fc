"""The BIDS App."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import analysis
from ammust import InputError
from analysis.files.tables import read_table
from analysis.studies.bids_runs import Selection
from tests.conftest import missing


def test_runs_are_chosen_by_label_and_filter_and_raw_files_come_first(tmp_path):
    names = [
        "sub-1/ses-a/func/sub-1_ses-a_task-rest_run-01_echo-1",
        "sub-1/ses-a/func/sub-1_ses-a_task-rest_run-02_echo-1",
        "sub-2/func/sub-2_task-rest_part-mag",
        "sub-2/func/sub-2_task-rest_part-phase",
        "sub-2/func/sub-2_task-faces",
    ]
    for name in [
        *(f"{each}_bold.nii.gz" for each in names),
        f"sourcedata/{names[4]}_bold.h5",
        "dataset_description.json",
    ]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()

    def chosen(labels=(), **query):
        (tmp_path / "filter.json").write_text(json.dumps({"bold": query}))
        runs = Selection(tmp_path, labels, tmp_path / "filter.json").listing({}).runs
        return sorted(names.index(f"{run.folder}/{run.name[:-5]}") for run in runs), runs

    assert chosen()[0] == [0, 1, 2, 4]
    assert (
        chosen(["sub-2"], task="rest")[0] == chosen(session=None, task=["rest", "other"])[0] == [2]
    )
    assert chosen(run=2, session="*", suffix="bold")[0] == [1]
    assert chosen(session="<Query.OPTIONAL: 3>", task="rest")[0] == [0, 1, 2]
    assert chosen(session="<Query.REQUIRED: 2>")[0] == [0, 1]
    assert chosen(task="faces")[1][0].source.suffix == ".h5"
    with pytest.raises(InputError, match="no subject 3"):
        chosen(["3"])


@pytest.mark.slow
def test_both_levels_give_a_valid_derivative(tmp_path, cli, monkeypatch, audited, no_pictures):
    monkeypatch.chdir(tmp_path)
    cli(
        "simulate",
        "-o",
        "data",
        "--subjects",
        7,
        "--matrix",
        36,
        "--frames",
        120,
        "--motion",
        0.3,
        "--network-amplitude",
        0.03,
    )
    atlas = next(Path("data/derivatives").glob("tpl-*"))
    common = ("--fmriprep", "data/derivatives/fmriprep", "--atlas", atlas)
    lost = next(Path("data/derivatives/fmriprep/sub-07/func").glob("*coreg*"))
    lost.unlink()
    cli("bids", "data", "out", "participant", *common, "--participant-label", "01", "sub-02")
    said = cli("bids", "data", "out", "participant", *common, status=1).output
    assert "Finished earlier: 2" in said and lost.name in said
    shutil.rmtree("data/sub-07")
    result = analysis.bids("data", "out", "group", group_by="site")
    assert not result.failures and result.summary["groups"][0]["only_uncorrected"] > 0
    tables = [
        read_table(f"out/sub-0{n}/func/sub-0{n}_task-rest_bold_connectivity.tsv")
        for n in range(1, 7)
    ]
    first = read_table("out/study-differences.tsv")
    own = [
        next(
            float(row[each.find("observed")]) for row in each.rows if row[:2] == first.rows[0][2:4]
        )
        for each in tables
    ]
    assert float(first.rows[0][first.find("p_uncorrected")]) == pytest.approx(
        stats.ttest_ind(own[1::2], own[::2], equal_var=False).pvalue, abs=1e-4
    )
    matrix = np.genfromtxt("out/study-group-1_stat-corrected_relmat.tsv", skip_header=1)[:, 1:]
    np.testing.assert_array_equal(matrix, matrix.T)
    validator = Path(sys.executable).with_name("bids-validator-deno")
    if not validator.exists():
        missing("The BIDS validator")
    for dataset in "data", "out":
        subprocess.run([validator, dataset], check=True)
