"""What a release stored still opens, and gives the same numbers."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

import analysis
import recon
from analysis.files.tables import read_table
from tests.released import store_2
from tests.released.store_1 import AUDITS, SEED, STUDY_OPTIONS, seed_numbers


def unpacked(name, tmp_path_factory):
    folder = tmp_path_factory.mktemp(name)
    with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz")) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return unpacked("version-1", tmp_path_factory)


@pytest.fixture(scope="module")
def stored_2(tmp_path_factory):
    return unpacked("version-2", tmp_path_factory)


@pytest.mark.parametrize("kind", store_2.AUDITS)
def test_an_audit_of_version_2_gives_the_same_seed_maps_and_null_series(stored_2, kind):
    if kind.startswith("estimated"):
        shutil.copy(stored_2 / store_2.IMAGE, stored_2 / kind)
    numbers = store_2.stored_numbers(stored_2 / kind)
    with np.load(stored_2 / f"{kind}.npz") as expected:
        for name, values in expected.items():
            np.testing.assert_allclose(numbers[name], values, atol=1e-4, err_msg=name)
    assert analysis.load(stored_2 / kind).settings.detrend == ("--detrend" in store_2.AUDITS[kind])


def test_an_audit_that_may_have_lost_its_field_map_says_so(stored_2):
    saved = analysis.load(stored_2 / "results/sub-01/func")
    shutil.copy(
        next(stored_2.glob("dataset/sub-01/func/*.nii.gz")), stored_2 / "results/sub-01/func"
    )
    with pytest.warns(UserWarning, match="stored no field map"):
        assert np.isfinite(saved.seed((9, 7, 0)).connectivity.corrected).all()


def test_the_group_level_reads_runs_of_version_2(stored_2, cli, monkeypatch, no_pictures):
    monkeypatch.chdir(stored_2)
    before = read_table("results/study-connections.tsv")
    cli("bids", "dataset", "results", "group")
    after = read_table("results/study-connections.tsv")
    assert set(before.columns) <= set(after.columns)
    for name in ("observed", "induced", "corrected", "p"):
        old, new = ([float(row[each.find(name)]) for row in each.rows] for each in (before, after))
        np.testing.assert_allclose(new, old, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("kind", AUDITS)
def test_a_saved_audit_gives_the_same_seed_maps(stored, cli, no_pictures, kind):
    numbers = seed_numbers(stored / kind)
    with np.load(stored / f"{kind}.npz") as expected:
        for name, values in expected.items():
            np.testing.assert_allclose(numbers[name], values, atol=1e-4, err_msg=name)
    cli("seed", stored / kind, "--seed-voxel", ",".join(map(str, SEED)))
    [first], [second] = (list((stored / kind).glob(f"*_seed-{n}.json")) for n in (1, 2))
    assert json.loads(first.read_text()).keys() <= json.loads(second.read_text()).keys()


def test_a_half_finished_study_resumes(stored, cli, monkeypatch):
    monkeypatch.chdir(stored)
    result = cli("study", "runs.tsv", "-o", "study", *STUDY_OPTIONS)
    assert "Finished earlier: 1. To audit: 1." in result.output
    old, new = (
        read_table(f"study/{each}/run_connectivity.tsv") for each in ("finished", "unfinished")
    )
    for name in ("observed", "induced", "corrected", "p", "leakage"):
        before, after = ([float(row[each.find(name)]) for row in each.rows] for each in (old, new))
        np.testing.assert_allclose(after, before, atol=1e-4, err_msg=name)
    summary = json.loads(Path("study/study-summary.json").read_text())
    assert [each["runs"] for each in summary["protocols"]] == [2]


def test_the_same_settings_simulate_the_stored_truth(stored, cli, tmp_path):
    options = "--matrix 16 --coils 4 --accelerate 2 --calibration-lines 16 --frames 26"
    cli("simulate", "-o", tmp_path / "run.h5", *options.split())
    with np.load(stored / "run_truth.npz") as old, np.load(tmp_path / "run_truth.npz") as new:
        for name in (each for each in old if old[each].dtype.kind in "biufc"):
            np.testing.assert_allclose(new[name], old[name], atol=1e-5, err_msg=name)
    old, new = (recon.read(each / "run.h5").kspace().values for each in (stored, tmp_path))
    np.testing.assert_allclose(new, old, atol=1e-5 * np.abs(old).max())
