"""The noise-free connectome, from covariances whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from ammust import InputError
from analysis.audits.findings import _shrunk_warnings
from analysis.audits.noise_free import noise_free_connectome
from analysis.audits.pooling import pooled, pooled_connectome
from analysis.audits.regional_covariances import RegionalCovariances
from analysis.output import regional_file


def networks(rng, count):
    """Loadings of unit length: a global signal, five networks, and each region's own."""
    member = np.eye(5)[rng.integers(0, 5, count)]
    loadings = np.hstack([rng.normal(0.9, 0.4, (count, 1)), 0.8 * member, np.eye(count)])
    return loadings / np.linalg.norm(loadings, axis=1, keepdims=True)


def series_of(rng, loadings, thermal, frames):
    signals = rng.standard_normal((frames, loadings.shape[1])) @ loadings.T
    return signals + rng.standard_normal(signals.shape) @ np.linalg.cholesky(thermal).T


def covariances_of(series, thermal, kept=None):
    names = np.array([f"r{each}" for each in range(len(thermal))])
    kept = np.arange(len(names)) if kept is None else kept
    observed = series.T @ series / len(series)
    pairs = np.ix_(kept, kept)
    return RegionalCovariances.of(
        names[kept].tolist(), observed[pairs], thermal[pairs], len(series), all_names=names.tolist()
    )


def estimate(rng, loadings, thermal, frames):
    series = series_of(rng, loadings, thermal, frames)
    return noise_free_connectome(covariances_of(series, thermal))


def upper(matrix):
    return np.asarray(matrix)[np.triu_indices(len(matrix), 1)]


@pytest.mark.parametrize("seed", range(40))
def test_any_covariances_give_a_correlation_matrix_inside_its_intervals(seed):
    """Also with duplicates, far more regions than frames, and a wrong or absent thermal part."""
    rng = np.random.default_rng(seed)
    count, frames = rng.choice([2, 3, 12, 90]), rng.choice([6, 30, 2000])
    thermal = np.diag(10 ** rng.uniform(-6, 2, count))
    series = series_of(rng, networks(rng, count), thermal, frames)
    series[:, -1] = series[:, 0] if seed % 3 == 0 else series[:, -1]
    claimed = thermal * rng.choice([0, 1, 1, 5, 1e4])
    found = noise_free_connectome(covariances_of(series * 1e3, claimed * 1e6))
    matrix = found.disattenuated.values
    assert (matrix == matrix.T).all()
    assert (np.diag(matrix) == 1).all()
    assert np.linalg.eigvalsh(matrix)[0] > 1e-3
    assert np.linalg.eigvalsh(found.noise_free_covariance)[0] > 0
    assert (np.abs(upper(found.partial)) < 1).all()
    assert ((found.disattenuated_low <= matrix) & (matrix <= found.disattenuated_high)).all()


def test_it_is_closer_to_the_truth_than_pearson_and_than_pair_by_pair():
    rng = np.random.default_rng(0)
    loadings, thermal = networks(rng, 200), np.diag(rng.uniform(0.3, 3, 200))
    truth = upper(loadings @ loadings.T)
    covariances = covariances_of(series_of(rng, loadings, thermal, 150), thermal)
    found = noise_free_connectome(covariances)
    whole, pairwise, pearson = (
        np.sqrt(np.nanmean((upper(each) - truth) ** 2))
        for each in (found.disattenuated, found.disattenuated_pairwise, covariances.observed)
    )
    assert whole < 0.7 * min(pairwise, pearson)
    assert upper(covariances.observed) @ truth / (truth @ truth) < 0.5
    assert upper(found.disattenuated) @ truth / (truth @ truth) == pytest.approx(1, abs=0.15)


def test_a_long_run_gives_the_truth_without_what_aliasing_induces():
    rng = np.random.default_rng(1)
    loadings = networks(rng, 12)
    thermal = np.eye(12) + 0.6 * (np.eye(12, k=6) + np.eye(12, k=-6))
    found, truth = estimate(rng, loadings, thermal, 100_000), loadings @ loadings.T
    precision = np.linalg.inv(truth)
    partial = -precision / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    np.testing.assert_allclose(found.disattenuated, truth, atol=0.03)
    np.testing.assert_allclose(found.noise_free_covariance, truth, atol=0.04)
    np.testing.assert_allclose(upper(found.partial), upper(partial), atol=0.04)


def test_a_lone_pair_that_is_no_component_keeps_its_correlation():
    rng = np.random.default_rng(2)
    loadings = np.eye(300)
    loadings[1, :2] = 0.7, np.sqrt(1 - 0.7**2)
    found = estimate(rng, loadings, 0.2 * np.eye(300), 120)
    assert abs(found.disattenuated - found.disattenuated_pairwise)[0, 1] < 0.05
    assert found.disattenuated[0, 1] > 0.5


def test_regions_of_noise_alone_are_flagged_and_near_zero_with_wide_intervals():
    rng = np.random.default_rng(3)
    loadings = networks(rng, 100)
    loadings[:20] = 0
    found = estimate(rng, loadings, 0.5 * np.eye(100), 200)
    assert found.mostly_noise[:20].mean() >= 0.85
    assert not found.mostly_noise[20:].any()
    assert np.abs(found.disattenuated[:20, 20:]).mean() < 0.06
    assert (found.disattenuated_high - found.disattenuated_low)[:20, 20:].mean() > 1.7


def test_intervals_cover_the_truth():
    rng, hits = np.random.default_rng(4), []
    for _ in range(30):
        loadings = networks(rng, 40)
        found = estimate(rng, loadings, np.diag(rng.uniform(0.1, 3, 40)), 150)
        truth = loadings @ loadings.T
        hits.append(upper((found.disattenuated_low <= truth) & (truth <= found.disattenuated_high)))
    assert 0.92 < np.mean(hits) < 0.98


def test_nilearn_takes_the_covariance(peer_package):
    connectome = peer_package("nilearn.connectome")
    empirical = peer_package("sklearn.covariance").EmpiricalCovariance(assume_centered=True)
    rng = np.random.default_rng(5)
    loadings = networks(rng, 50)
    found = [estimate(rng, loadings, np.eye(50), 30) for _ in range(3)]
    matrices = [each.noise_free_covariance.values for each in found]
    np.testing.assert_allclose(connectome.cov_to_corr(matrices[0]), found[0].disattenuated)
    roots = [np.sqrt(len(each)) * np.linalg.cholesky(each).T for each in matrices]
    partial, tangent = (
        connectome.ConnectivityMeasure(empirical, kind=kind).fit_transform(roots)
        for kind in ("partial correlation", "tangent")
    )
    np.testing.assert_allclose(partial[0], found[0].partial, atol=1e-8)
    assert np.abs(tangent.mean(axis=0)).max() < 0.01 < tangent.std()


def test_pooling_equals_joining_standardised_runs_whatever_their_gain():
    rng = np.random.default_rng(6)
    loadings, thermal = networks(rng, 8), np.eye(8)
    runs = [series_of(rng, loadings, thermal, frames) for frames in (50, 200)]
    found = pooled([covariances_of(runs[0], thermal), covariances_of(30 * runs[1], 900 * thermal)])
    joined = np.vstack([each / np.sqrt((each**2).mean(axis=0)) for each in runs])
    shares = [len(each) / (each**2).mean(axis=0) / 250 for each in runs]
    np.testing.assert_allclose(found.observed, joined.T @ joined / 250)
    np.testing.assert_allclose(found.thermal_share, sum(shares))
    np.testing.assert_allclose(found.degrees, 250)
    np.testing.assert_allclose(found.overlap, 1 / 250)


def test_pooled_runs_that_lack_different_regions_keep_the_atlas_order():
    rng = np.random.default_rng(7)
    loadings, thermal = networks(rng, 30), 0.5 * np.eye(30)
    runs = [
        covariances_of(series_of(rng, loadings, thermal, 2000), thermal, kept)
        for kept in (np.arange(3, 29), np.arange(0, 26))
    ]
    found = pooled_connectome(runs)
    assert found.region_a.values.tolist() == list(runs[0].all_names)
    assert found.runs.values.tolist() == [1] * 3 + [2] * 23 + [1] * 3 + [0]
    assert found.disattenuated[29].isnull().all()
    assert found.observed[:3, 26:29].isnull().all()
    assert (found.disattenuated_low[:3, 26:29] == -1).all()
    held, truth = found.disattenuated.values[:29, :29], (loadings @ loadings.T)[:29, :29]
    assert np.linalg.eigvalsh(held)[0] > 0
    assert np.sqrt(np.mean((held - truth) ** 2)) < 0.05


def test_the_stored_result_is_read_back_and_a_later_or_damaged_one_refused(tmp_path, monkeypatch):
    rng, kept = np.random.default_rng(8), np.array([0, 2, 3, 5])
    run = covariances_of(series_of(rng, networks(rng, 6), np.eye(6), 99), np.eye(6), kept)
    run = replace(run, thermal_error=np.full((4, 4), 1e-4))
    everywhere = pooled_connectome([run])
    tests = everywhere.isel(region_a=kept, region_b=kept)
    path = tmp_path / "run_connectome.npz"
    regional_file.write_regional(path, run, tests.assign(leakage=tests.induced))

    stored = regional_file.read_regional(path)
    assert regional_file.read_region_names(path) == (run.all_names, run.names)
    for name in ("variance", "observed", "thermal", "thermal_error", "overlap", "degrees"):
        np.testing.assert_allclose(getattr(stored, name), getattr(run, name), rtol=1e-6)
    for name, values in regional_file.read_measures(path, ["observed", "disattenuated"]).items():
        np.testing.assert_allclose(values, upper(everywhere[name]), rtol=1e-6)

    monkeypatch.setattr(regional_file, "FORMAT_VERSION", 0)
    with pytest.raises(InputError, match="Upgrade"):
        regional_file.read_regional(path)
    path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(InputError, match="damaged"):
        regional_file.read_regional(path)


@pytest.mark.parametrize(("frames", "is_warned"), [(15, True), (400, False)])
def test_a_matrix_that_comes_out_smaller_than_pearsons_is_warned_of(frames, is_warned):
    rng = np.random.default_rng(0)
    thermal = 0.02 * np.eye(60)
    series = series_of(rng, networks(rng, 60), thermal, frames)
    tests = pooled_connectome([covariances_of(series, thermal)])
    fisher = np.arctanh(abs(tests.corrected.values).clip(max=0.99)) * np.sqrt(frames - 3)
    tests["q"] = tests.corrected.dims, 10 * stats.norm.sf(fisher)
    assert bool(_shrunk_warnings(tests, frames)) == is_warned
