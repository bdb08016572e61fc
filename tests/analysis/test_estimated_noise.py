"""The audit of a NIfTI series, against dense matrices, the exact audit and real scans."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, sparse, stats

import analysis
from ammust import InputError
from analysis.files.tables import read_table
from benchmarks import estimated_noise as figures
from benchmarks import slice_signal


def aliased(rng, frames=120, shape=(2, 40, 20), rows=13, strength=0.5):
    """Unit variance, and a correlation of `strength` / (1 + strength²) at `rows` apart."""
    noise = rng.standard_normal((frames, *shape))
    return 100 + (noise + strength * np.roll(noise, rows, 2)) / np.hypot(1, strength)


@pytest.mark.parametrize("axis", ["i", "j"])
def test_a_known_covariance_is_found_whatever_the_sidecar_says(tmp_path, axis):
    series = aliased(np.random.default_rng(0))
    sidecar = {"PhaseEncodingDirection": "j", "ParallelReductionFactorInPlane": 2.5}
    (tmp_path / "bold.json").write_text(json.dumps(sidecar))
    audit = figures.of_array(
        series if axis == "j" else series.swapaxes(2, 3), tmp_path, phase_encoding=None
    )
    found = {(each["rows"], each["slices"]) for each in audit.summary["alias_offsets"]}
    assert found == {(13, 0), (27, 0)}
    assert audit.summary["protocol"]["phase_encoding_axis"] == axis
    assert any(
        "stated as 2.5, but the data suggest an in-plane acceleration of 3" in each
        for each in audit.summary["warnings"]
    )
    assert np.median(audit.thermal_std) == pytest.approx(1, abs=0.02)
    assert np.median(audit.strongest) == pytest.approx(0.4, abs=0.04)
    assert abs(audit.seed((9, 9, 0)).induced["mag"]).sum() == pytest.approx(1.8, abs=0.25)


def test_rows_covariance_and_viewer_are_one_symmetric_matrix(tmp_path):
    series = ndimage.gaussian_filter(
        aliased(np.random.default_rng(1), shape=(3, 32, 10)), (0, 0.6, 0.6, 0.6)
    )
    audit = figures.of_array(series, tmp_path)
    noise, size = audit._noisy.noise, series[0].size
    dense = noise.rows(np.eye(size).reshape(size, *series.shape[1:])).reshape(size, size)
    weights = sparse.random_array((4, size), density=0.05, format="csr", random_state=0)
    np.testing.assert_allclose(dense, dense.T, atol=1e-7)
    np.testing.assert_allclose(noise.covariance(weights), weights @ dense @ weights.T, rtol=1e-4)
    observed = np.cov(series.reshape(len(series), -1).T)
    assert np.sum(dense * observed) / np.sum(dense**2) == pytest.approx(1, abs=0.07)
    assert (
        "the largest difference anywhere in the object was 0.00"
        in audit.save(tmp_path / "out").read_text()
    )


@pytest.mark.parametrize(
    "name",
    [
        "SENSE, R = 3",
        "GRAPPA, R = 3",
        pytest.param("SENSE, R = 4", marks=pytest.mark.slow),
        pytest.param("SENSE, R = 3, 50 rows", marks=pytest.mark.slow),
        pytest.param("SENSE, R = 3, smoothed", marks=pytest.mark.slow),
        pytest.param("SENSE, R = 3, partial Fourier", marks=pytest.mark.slow),
    ],
)
def test_the_estimate_agrees_with_the_exact_audit(tmp_path, name):
    exact, estimated, free, far = figures.beside_exact(name, 7, tmp_path)
    true, found = (each.connectivity.induced.values[free & far] for each in (exact, estimated))
    # Only the estimated run has the networks, whose variance dilutes its correlations.
    scale = estimated.connectivity.observed_std.values / exact.connectivity.observed_std.values
    found = found * np.outer(scale, scale)[free & far]
    assert true @ found / (true @ true) == pytest.approx(1, abs=0.1)
    assert np.median(
        (estimated.thermal_std / exact.thermal_std).values[exact.mask]
    ) == pytest.approx(1, abs=0.05)

    # Few pairs are aliased, so the rate over all pairs is near 5% without any correction.
    is_aliased = np.abs(true) > figures.ALIASED
    corrected = estimated.connectivity.p.values[free & far] < 0.05
    uncorrected = estimated.connectivity.p_uncorrected.values[free & far] < 0.05
    most = stats.binom.ppf(0.999, is_aliased.sum(), 0.05)
    assert corrected[is_aliased].sum() <= most < uncorrected[is_aliased].sum() / 2
    assert 0.035 < corrected[~is_aliased].mean() < 0.065


def test_alias_positions_run_both_ways(tmp_path):
    noise = figures.of_array(aliased(np.random.default_rng(0)), tmp_path)._noisy.noise
    positions = noise.alias_positions(np.array([[1, 2, 7], [0, 30, 4]]))
    inside = [{tuple(each) for each in voxel if each[0] >= 0} for voxel in positions.swapaxes(0, 1)]
    assert inside == [{(1, 15, 7), (1, 29, 7)}, {(0, 17, 4), (0, 3, 4)}]


def test_the_interval_of_the_disattenuated_correlation_covers_the_truth(tmp_path):
    for hits in zip(*(figures.covered(seed, tmp_path) for seed in (20, 21)), strict=True):
        assert 0.92 < np.concatenate(hits).mean() < 0.98


def test_a_region_of_noise_alone_has_no_disattenuated_value(tmp_path):
    labels = figures.squares(np.ones((2, 40, 20), bool), 10)
    tests = figures.of_array(
        aliased(np.random.default_rng(2), 400), tmp_path, atlas=labels
    ).connectivity
    assert tests.disattenuated_pairwise.isnull().mean() > 0.95


def denoised(series):
    """Each patch keeps its four leading components."""
    result = series.copy()
    for y, x in np.ndindex(series.shape[2] // 8, series.shape[3] // 10):
        patch = result[:, :, 8 * y : 8 * y + 8, 10 * x : 10 * x + 10]
        left, sizes, right = np.linalg.svd(patch.reshape(len(patch), -1), full_matrices=False)
        patch[:] = (left[:, :4] * sizes[:4] @ right[:4]).reshape(patch.shape)
    return result


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda series: series[:30], "too short"),
        (denoised, "denoised"),
        (lambda series: ndimage.gaussian_filter1d(series, 1.5, 0), "filtered in time"),
        (lambda series: ndimage.gaussian_filter(series, (0, 0, 2, 2)), "smoothed"),
        (
            lambda series: ndimage.shift(
                ndimage.rotate(series, 25, (2, 3), False, order=1, cval=0),
                (0, 0.4, 0, 0),
                order=1,
                mode="nearest",
            ),
            "resampled",
        ),
    ],
)
def test_a_series_beyond_the_estimate_gets_no_corrected_figures(tmp_path, change, named):
    series = change(aliased(np.random.default_rng(3), shape=(4, 40, 20)))
    audit = figures.of_array(series, tmp_path, atlas=figures.squares(series[0] > 0, 10))
    assert audit.connectivity is None and named in audit.summary["warnings"][0]
    assert named in audit.save(tmp_path / "out").read_text()
    assert not list(tmp_path.glob("out/*connectivity*"))


def test_frames_without_signal_take_white_physiology_out_of_the_noise(tmp_path):
    rng = np.random.default_rng(4)
    series = aliased(rng) + rng.standard_normal((120, 2, 40, 20))
    empty = np.hypot(*rng.standard_normal((2, 3, 2, 40, 20)))
    assert np.median(figures.of_array(series, tmp_path).thermal_std) > 1.35
    assert np.median(
        figures.of_array(np.concatenate([series, empty]), tmp_path).thermal_std
    ) == pytest.approx(1, abs=0.05)


def test_the_commands_write_and_reopen_a_whole_audit(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nib.save(nib.Nifti1Image(aliased(np.random.default_rng(5)).T, np.eye(4)), "run.nii.gz")
    nib.save(
        nib.Nifti1Image(figures.squares(np.ones((2, 40, 20), bool), 5).T, np.eye(4)), "atlas.nii"
    )
    cli("audit", "run.nii.gz", "-o", "out", "--atlas", "atlas.nii", "--seed-voxel", "3,4,1")
    cli("seed", "out", "--seed-voxel", "3,4,1")
    for name in "stat-mag_desc-induced_corr", "stat-corrected_connectivity":
        first, second = (nib.load(f"out/run_seed-{n}_{name}.nii.gz") for n in (1, 2))
        np.testing.assert_allclose(first.get_fdata(), second.get_fdata(), atol=1e-6)
    for name in "thermal_std", "thermal_share", "strongest_corr":
        assert nib.load(f"out/run_desc-{name}.nii.gz").header["descrip"] == b"obtained: estimated"
    assert read_table("out/run_connectivity.tsv").rows[0][-1] == "estimated"
    assert json.loads((tmp_path / "out/run_summary.json").read_text())["obtained"] == "estimated"
    nib.save(nib.Nifti1Image(aliased(np.random.default_rng(6)).T, np.eye(4)), "run.nii.gz")
    with pytest.raises(InputError, match="not the series"):
        analysis.load("out").seed((3, 4, 1)).connectivity  # noqa: B018


@pytest.mark.parametrize("factor", [2, 8])
def test_a_slice_signal_is_found_and_removed(tmp_path, factor):
    rng = np.random.default_rng(factor)
    brain = ndimage.gaussian_filter(figures.slow(rng, 150, 32, 16, 16), (0, 1.5, 3, 3))
    series = 100 + 5 * brain + 0.5 * rng.standard_normal(brain.shape)
    before, _, after = slice_signal.trial(series, factor, 0, tmp_path, size=0.002)
    assert before[0] > 0.2 and abs(after[0]) < 0.03 and after[1] < 0.75 * before[1]
    assert abs(after[2]) < 0.05
    summary = figures.of_array(series, tmp_path, multiband=factor, remove_slice_signal=True).summary
    assert any("none was found" in each for each in summary["warnings"])
