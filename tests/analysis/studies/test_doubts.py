"""Runs that may not belong in a study are named."""

import json

import numpy as np
import pytest

import analysis
from ammust import InputError
from analysis.studies import child
from tests.analysis.studies.made_up import drawn, study_of

pytestmark = pytest.mark.usefixtures("no_pictures")


def run(seed, **summary):
    return drawn(np.random.default_rng(seed), np.eye(3), np.eye(3), summary=summary)


def naming(summary, words):
    return [each for each in summary["warnings"] if words in each]


def test_a_run_whose_check_failed_is_named_and_stands_out(tmp_path, monkeypatch):
    runs = {
        "right": run(0, checks={"registration": {"verdict": "fits"}}, trust={"grade": "fair"}),
        "off": run(1, checks={"registration_AAL": {"verdict": "does not fit"}}),
        "noisy": run(2, trust={"grade": "poor"}),
    }
    summary = study_of(runs, tmp_path, monkeypatch)
    assert naming(summary, "In off, the regions do not lie") and naming(summary, "In noisy, the")
    assert summary["stand_out"].keys() == {"off", "noisy"} and not naming(summary, "right")


def test_the_runs_commonest_warnings_are_repeated(tmp_path, monkeypatch):
    runs = {f"r{n}": run(n, warnings=[f"The head moves by {n}.5 voxels.", "x" * n]) for n in (1, 2)}
    runs["r3"] = run(3, warnings=["y", "z"])
    assert study_of(runs, tmp_path, monkeypatch)["warnings"] == [
        "For r1, and likewise 1 other run: The head moves by 1.5 voxels.",
        "For r1: x",
        "For r2: xx",
        "The runs' own reports have 2 further kinds of warning.",
    ]


def test_one_acquisition_that_comes_twice_is_named(tmp_path, monkeypatch):
    runs = {"a": run(0), "copy": run(0), "sub-1_run-1": run(1), "sub-1_rec-norm_run-1": run(2)}
    [warning] = naming(study_of(runs | {"b": run(3)}, tmp_path, monkeypatch), "one acquisition")
    assert all(name in warning for name in runs) and warning.count(";") == 1


@pytest.mark.parametrize("step", ["slice_timing", "field_map"])
def test_runs_that_fmriprep_treated_differently_are_not_pooled(tmp_path, monkeypatch, step):
    runs = {
        name: run(seed, checks={"preprocessed_series": {step: done}})
        for seed, (name, done) in enumerate({"a": f"{step} 1", "b": f"{step} 2", "c": None}.items())
    }
    summary = study_of(runs, tmp_path, monkeypatch)
    assert [each["runs"] for each in summary["protocols"]] == [2, 1]
    assert naming(summary, f"fMRIPrep's {step.replace('_', ' ')}")


@pytest.fixture
def dataset(tmp_path, monkeypatch, audited):
    """Two runs of one person. An empty file fails."""

    def audit_into(source, stage, settings):
        if not source.read_text():
            raise InputError("It is empty.")
        return [run(len(source.read_text())).write(stage, source.stem)]

    monkeypatch.setattr(child, "audit_into", audit_into)
    (folder := tmp_path / "data/sub-1/func").mkdir(parents=True)
    (tmp_path / "data/dataset_description.json").write_text("{}")
    (tmp_path / "atlas.nii").write_text("atlas")
    for number in (1, 2):
        (folder / f"sub-1_task-rest_run-{number}_bold.nii").write_text("x" * number)

    def level(name, **options):
        paths = tmp_path / "data", tmp_path / "out"
        return analysis.bids(*paths, name, atlas=tmp_path / "atlas.nii", **options).summary

    assert not level("participant")["warnings"]
    return level, folder / "sub-1_task-rest_run-2_bold.nii"


def test_results_that_are_out_of_date_are_named(dataset):
    level, second = dataset
    second.write_text("")
    assert "run-2" in naming(level("group"), "have changed since")[0]
    level("participant")
    second.write_text("xx")
    assert "run-2" in naming(level("group"), "last audit")[0]
    level("participant")
    assert not level("group")["warnings"]


def test_a_filter_does_not_hide_that_earlier_runs_are_pooled(dataset, tmp_path):
    level, _ = dataset
    (chosen := tmp_path / "filter.json").write_text(json.dumps({"bold": {"run": 1}}))
    assert "run-2" in naming(level("participant", bids_filter_file=chosen), "audited earlier")[0]
