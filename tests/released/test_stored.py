"""What a release stored still opens, and gives the same numbers."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest

import recon
from analysis.files.tables import read_table
from tests.released.store import AUDITS, SEED, STUDY_OPTIONS, seed_numbers


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("version-1")
    with tarfile.open(Path(__file__).with_name("version-1.tar.xz")) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder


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
