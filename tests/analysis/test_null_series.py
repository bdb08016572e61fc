"""Draws of an estimated noise have its size, also where the estimate is no covariance."""

import nibabel as nib
import numpy as np
import pytest

import analysis
from analysis.noise.estimated import EstimatedNoise


def test_correlations_that_contradict_each_other_give_the_nearest_covariance():
    shape = (2, 1, 12)
    against = np.full(shape, -0.95, np.float32)
    kernels = [np.ones(1)] * 3
    noise = EstimatedNoise(
        (0, 1, 2), np.ones(shape, np.float32), kernels, [(0, 4)], [against], 100, 10, 1, 0
    )
    stated = noise.rows(np.eye(24).reshape(24, *shape)).reshape(24, 24)
    sizes, vectors = np.linalg.eigh(stated)
    assert sizes[0] < -0.8
    draws = noise.draw(20_000, np.random.default_rng(0)).reshape(-1, 24)
    np.testing.assert_allclose(np.cov(draws.T), (vectors * sizes.clip(0)) @ vectors.T, atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["siemens_grappa3", "siemens_grappa2_oversampled"])
def test_the_null_series_of_a_real_run_has_its_noise_map(scanner_data, tmp_path, name):
    audit = analysis.audit_run(scanner_data / f"series/{name}_bold.nii.gz")
    series = nib.load(audit.save_null(tmp_path / "null.nii.gz")).get_fdata().T
    ratios = series.std(axis=0)[audit.mask] / audit.thermal_std.values[audit.mask]
    assert np.median(ratios) == pytest.approx(1, abs=0.03) and ratios.max() < 2
