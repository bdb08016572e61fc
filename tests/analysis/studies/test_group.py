"""The comparison of runs, on made-up figures and connections."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from analysis.files.tables import read_table, write_table
from analysis.studies import group_files
from analysis.studies.connections import pools_of
from analysis.studies.listing import Listing, Run
from analysis.studies.overview import Audited, by_protocol, standing_out

pytestmark = pytest.mark.usefixtures("no_pictures")
REGIONS = ["<b>a</b>", "=b", "$c^$", "d"]
# The first pair is induced, the last is real, and the second is induced with either sign.
INDUCED, REAL = np.array([0.3, 0.1, 0, 0, 0, 0]), np.array([0, 0, 0, 0, 0, 0.4])


def series(name, folder=Path(), subject=None, atlas="atlas", protocol="usual", **figures):
    run = Run(name, folder / name, subject or name, {"atlas": atlas})
    return Audited(run, name, folder, name, figures, {"method": protocol}, [])


def with_connections(each, rng, regions=REGIONS, sign=1):
    pairs = list(itertools.combinations(regions, 2))
    induced = np.resize(INDUCED * [1, sign, 1, 1, 1, 1], len(pairs))
    corrected = np.resize(REAL, len(pairs)) + 0.05 * rng.standard_normal(len(pairs))
    values = np.array([corrected + induced, induced, corrected]).T
    columns = ("region_a", "region_b", "observed", "induced", "corrected")
    rows = [(*pair, *row) for pair, row in zip(pairs, values, strict=True)]
    write_table(each.connectivity, columns, rows)
    return values


def test_group_tests_equal_scipys_on_the_subjects_means(tmp_path):
    rng = np.random.default_rng(0)
    runs = [series(f"run{n}", tmp_path, subject=f"{n % 8}") for n in range(16)]
    values = [with_connections(each, rng, sign=(-1) ** n) for n, each in enumerate(runs)]
    means = np.reshape(values, (2, 8, 6, 3)).mean(axis=0)
    (pool,) = pools_of(runs)
    for suffix, measure in (("_uncorrected", 0), ("", 2)):
        p = stats.ttest_1samp(means[..., measure], 0).pvalue
        np.testing.assert_allclose(pool.columns[f"p{suffix}"], p, rtol=1e-4)
        np.testing.assert_allclose(
            pool.columns[f"q{suffix}"], stats.false_discovery_control(p), 1e-4
        )
    np.testing.assert_allclose(pool.columns["induced"], means[..., 1].mean(axis=0), atol=1e-7)
    assert pool.columns["induced_in_all"].tolist() == [True] + [False] * 5
    assert pool.columns["only_uncorrected"][0]
    assert pool.columns["q"][-1] < 0.05


def test_other_protocols_and_regions_are_kept_apart_and_names_stay_text(tmp_path):
    rng = np.random.default_rng(0)
    runs = [series(f"run{n}", tmp_path) for n in range(4)]
    runs += [series("x", tmp_path, atlas="other"), series("y", tmp_path, protocol="other")]
    sets = [REGIONS] * 3 + [REGIONS[:3], ["e", "f", "d"], REGIONS]
    for each, regions in zip(runs, sets, strict=True):
        with_connections(each, rng, regions)
    failed = Run("<i>z", tmp_path / "z", "z", {})
    listing = Listing([*(each.run for each in runs), failed])
    summary = group_files.save(tmp_path, listing, runs, {"<i>z": "<i>damaged"})
    assert [len(each["runs"]) for each in summary["groups"]] == [4, 1, 1]
    assert sum("not pooled" in each for each in summary["warnings"]) == 2
    rows = read_table(tmp_path / group_files.CONNECTIONS).rows
    assert [row[1:4] for row in rows[:3]] == [
        [REGIONS[0], other, subjects] for other, subjects in zip(REGIONS[1:], "443", strict=True)
    ]
    page = (tmp_path / group_files.REPORT).read_text()
    assert "&lt;b&gt;a" in page
    assert "<b>" not in page
    assert "<i>" not in page


def test_two_bad_runs_do_not_hide_each_other():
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
