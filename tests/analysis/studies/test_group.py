"""The comparison and pooling of runs, on made-up results."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from analysis.files.tables import read_table
from analysis.studies.overview import by_protocol, standing_out
from tests.analysis.studies.made_up import drawn, study_of

pytestmark = pytest.mark.usefixtures("no_pictures")
REGIONS = ["<b>a</b>", "=b", "$c^$", "d"]
UPPER = np.triu_indices(4, 1)
SIGNAL = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0.7], [0, 0, 0.7, 1]])


def run(rng, sign=1, kept=range(4), frames=100, **others):
    """The first pair is induced, the last is real, and the second is induced with either sign."""
    thermal = np.eye(4)
    thermal[0, 1:3] = thermal[1:3, 0] = 0.6, 0.2 * sign
    part = np.ix_(kept, kept)
    return drawn(rng, SIGNAL[part], thermal[part], frames, **others)


def matrix(path):
    return pd.read_csv(path, sep="\t", index_col=0).to_numpy()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_group_tests_equal_scipys_on_the_subjects_means(tmp_path, monkeypatch, rng):
    runs = {f"sub-{n // 2}_run-{n}": run(rng, (-1) ** n) for n in range(16)}
    study_of(runs, tmp_path, monkeypatch)
    table = pd.read_csv(tmp_path / "out/study-connections.tsv", sep="\t")
    observed = np.array([np.corrcoef(each.series)[UPPER] for each in runs.values()])
    deviations = [each.series.std(axis=1, ddof=1) for each in runs.values()]
    induced = [
        (each.thermal / np.outer(own, own))[UPPER]
        for each, own in zip(runs.values(), deviations, strict=True)
    ]
    for name, suffix, values in (
        ("observed", "_uncorrected", observed),
        ("corrected", "", observed - induced),
    ):
        means = values.reshape(8, 2, 6).mean(axis=1)
        p = stats.ttest_1samp(means, 0).pvalue
        np.testing.assert_allclose(table[name], means.mean(axis=0), atol=1e-7)
        np.testing.assert_allclose(table[f"p{suffix}"], p, rtol=1e-4)
        np.testing.assert_allclose(table[f"q{suffix}"], stats.false_discovery_control(p), 1e-4)
        fisher = matrix(tmp_path / f"out/study-group-1_stat-{name}_desc-fisher_relmat.tsv")
        np.testing.assert_allclose(fisher[UPPER], np.tanh(np.arctanh(means).mean(0)), atol=1e-6)
    assert table.induced_in_all.tolist() == [True] + [False] * 5
    assert table.only_uncorrected[0]
    assert table.q[5] < 0.05
    assert table.disattenuated[5] == pytest.approx(0.7, abs=0.1)
    people = [matrix(each)[UPPER] for each in tmp_path.glob("out/*/*disattenuated_desc-pooled*")]
    assert len(people) == 8
    expected = np.tanh(np.arctanh(people).mean(axis=0))
    np.testing.assert_allclose(table.disattenuated_fisher, expected, atol=1e-6)


def test_a_tasks_effects_are_tested_on_the_subjects_means(tmp_path, monkeypatch, rng):
    effects = rng.normal([2, 0, 0, 0], 0.3, (4, 2, 4))
    effects[0, :, 3] = np.nan
    runs = {f"sub-{n}_run-{k}": run(rng, effects=effects[n, k]) for n, k in np.ndindex(4, 2)}
    study_of(runs, tmp_path, monkeypatch)
    table = pd.read_csv(tmp_path / "out/study-activation.tsv", sep="\t")
    expected = stats.ttest_1samp(effects.mean(axis=1), 0, nan_policy="omit")
    assert table.subjects.tolist() == [4, 4, 4, 3]
    np.testing.assert_allclose(table.t, expected.statistic, 1e-5)
    np.testing.assert_allclose(table.q, stats.false_discovery_control(expected.pvalue), 1e-5)
    assert "1 of 4 tests" in (tmp_path / "out/study-report.html").read_text()


def test_a_person_gets_one_matrix_for_each_task_with_every_region(tmp_path, monkeypatch, rng):
    def own(kept, frames=100, **others):
        names = ["abcd"[at] for at in kept]
        return run(rng, 1, kept, frames, names=names, all_names="abcde", **others)

    runs = {
        "sub-1_task-rest_run-1": own([0, 2, 3], 301),
        "sub-1_task-rest_run-2": own([1, 2, 3], 101),
        "sub-1_task-faces": own([2, 3]),
    }
    summary = study_of(runs, tmp_path, monkeypatch)
    assert [(each["task"], len(each["runs"])) for each in summary["groups"]] == [
        ("rest", 2),
        ("faces", 1),
    ]
    assert "No run holds both regions of 1 pair of sub-1_task-rest." in summary["warnings"][-1]
    home = tmp_path / "out/sub-1"
    path = home / "sub-1_task-rest_stat-disattenuated_desc-pooled_relmat.tsv"
    assert read_table(path).columns == ("region", *"abcde")
    assert np.linalg.eigvalsh(matrix(path)[:4, :4]).min() > 0
    assert np.isnan(matrix(path)[4]).all()
    joined = np.hstack(
        [stats.zscore(each.series[1:], axis=1, ddof=1) for each in list(runs.values())[:2]]
    )
    observed = matrix(home / "sub-1_task-rest_stat-observed_desc-pooled_relmat.tsv")
    assert observed[2, 3] == pytest.approx(np.corrcoef(joined)[0, 1], abs=1e-6)

    untouched = path.stat().st_mtime_ns
    del runs["sub-1_task-faces"]
    study_of(runs, tmp_path, monkeypatch)
    assert path.stat().st_mtime_ns == untouched
    assert not list(home.glob("*faces*"))
    before = matrix(path)
    runs["sub-1_task-rest_run-2"] = own([1, 2, 3], 101)
    study_of(runs, tmp_path, monkeypatch)
    assert matrix(path)[2, 3] != before[2, 3]

    runs["sub-1_task-rest_run-2"].cells["detrend"] = True
    warnings = study_of(runs, tmp_path, monkeypatch)["warnings"]
    assert any("sub-1, runs of one task differ in --detrend" in each for each in warnings)
    assert sorted(each.name[:21] for each in home.glob("*.json")) == list(runs)


def test_any_subjects_name_gives_a_folder_of_its_own_within_the_study(tmp_path, monkeypatch, rng):
    names = ["../a", "a", "A. B", "AB", "ü"]
    runs = {f"r{n}": run(rng, cells={"subject": name}) for n, name in enumerate(names)}
    study_of(runs, tmp_path, monkeypatch)
    assert len(list(tmp_path.glob("out/sub-*/*desc-pooled_relmat.json"))) == 5


@pytest.mark.parametrize(
    ("other", "sizes", "said"),
    [
        ({"cells": {"global_signal": True}}, [3, 3], "--global-signal (not given or given)"),
        ({"cells": {"task": "faces"}}, [3, 3], "task (not stated or faces)"),
        ({"cells": {"atlas": "other.nii"}}, [3, 3], "atlas.nii in 3 runs, other.nii in 3 runs"),
        ({"summary": {"protocol": {"acceleration": 2}}}, [3, 3], "acceleration (not stated or 2)"),
        ({"summary": {"suggested_protocol": {"acceleration": 2}}}, [6], None),
        ({"cells": {"drop": 3, "seed_voxel": "1,1,1"}}, [6], None),
    ],
)
def test_runs_pool_only_if_they_agree_in_all_that_is_stated(
    tmp_path, monkeypatch, rng, other, sizes, said
):
    runs = {f"sub-{n}": run(rng, **(other if n >= 3 else {})) for n in range(6)}
    for number, each in enumerate(runs.values()):
        each.cells = each.cells | {"site": "AB"[number >= 3]}
    summary = study_of(runs, tmp_path, monkeypatch, group_by="site")
    assert [each["subjects"] for each in summary["groups"]] == sizes
    assert said in summary["warnings"][0] if said else not summary["warnings"]
    # Sites are compared across acquisitions, and across nothing else.
    is_compared = sizes == [6] or "summary" in other
    [difference] = summary["differences"]
    assert difference["pairs"] == (6 if is_compared else 0)
    assert ("B and A are not compared" in summary["finding"]) != is_compared
    assert any("no other group can be compared" in each for each in summary["warnings"]) != (
        is_compared
    )


def test_subjects_own_atlases_are_matched_by_name_and_names_stay_text(tmp_path, monkeypatch, rng):
    names = [*REGIONS, *"efghij"]
    runs = {
        f"sub-{n}": drawn(rng, np.eye(10), np.eye(10), names=names, cells={"atlas": f"{n}.nii"})
        for n in range(4)
    }
    for each in runs.values():
        each.thermal[0, 1] = each.thermal[1, 0] = 0.5
    # The last has its regions in reverse, and lacks one.
    last = runs["sub-3"]
    last.series, last.thermal, last.names = (
        last.series[8::-1],
        last.thermal[8::-1, 8::-1],
        names[8::-1],
    )
    summary = study_of(runs, tmp_path, monkeypatch)
    assert "from 4 different files" in summary["warnings"][0]
    table = read_table(tmp_path / "out/study-connections.tsv")
    assert [row[1:4] for row in table.rows[:9]] == [
        [REGIONS[0], other, count] for other, count in zip(names[1:], "444444443", strict=True)
    ]
    first = [np.corrcoef(each.series)[0, 1] for each in list(runs.values())[:3]]
    expected = np.mean([*first, np.corrcoef(last.series)[8, 7]])
    assert float(table.rows[0][table.find("observed")]) == pytest.approx(expected, abs=1e-6)
    page = (tmp_path / "out/study-report.html").read_text()
    assert "&lt;b&gt;a" in page
    assert "<b>" not in page


def test_two_bad_runs_do_not_hide_each_other():
    def series(name, protocol="usual", **figures):
        return SimpleNamespace(name=name, figures=figures, protocol={"method": protocol}, doubts=[])

    snr = [40, 43, 38, 41, 39, 42, 12, 13]
    runs = [
        series(f"run{n}", snr_median=value, gfactor_mean=1.2 + 0.01 * (n == 0), frames=200)
        for n, value in enumerate(snr)
    ]
    runs.append(series("odd", protocol="grappa", snr_median=5))
    assert standing_out(by_protocol(runs)) == {
        "run6": ["median SNR 12, where 39.5 is usual"],
        "run7": ["median SNR 13, where 39.5 is usual"],
        "odd": ["another protocol: method grappa instead of usual"],
    }
    assert standing_out(by_protocol(runs[4:])) == {}
