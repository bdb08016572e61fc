import numpy as np
import pytest

import ammust as am
import recon
from tests.support import (
    magnitude_error,
    random_complex,
    random_covariance,
    relative_error,
    small_head,
    to_kspace,
)

IMAGE, MAPS = small_head(48, 48)
PSI = random_covariance(np.random.default_rng(0), 4)


def noisy_run(frames, image=IMAGE, drift=0.0):
    rng = np.random.default_rng(1)
    noise = np.einsum(
        "cd,tdyx->tcyx", np.linalg.cholesky(PSI / 2), random_complex(rng, frames, 4, 48, 48)
    )
    gains = 1 + drift * np.linspace(-1, 1, frames).reshape(-1, 1, 1, 1)
    return 100 * gains * to_kspace(MAPS * image) + noise


def read(kspace, **options):
    return recon.read(kspace, axes="time,coil,y,x", domain="kspace", **options)


@pytest.mark.parametrize("source", ["background", "series", "eq23"])
def test_each_source_finds_the_true_covariance(source):
    estimate = recon.estimate_noise(read(noisy_run(12)), source)
    assert relative_error(estimate.covariance.matrix, PSI) < 3 * np.sqrt(4 / estimate.samples)


def test_sources_are_tried_in_order():
    filling = IMAGE + 1 + np.random.default_rng(2).random(IMAGE.shape)
    assert recon.estimate_noise(read(noisy_run(6))).source == "signal-free samples"
    assert recon.estimate_noise(read(noisy_run(6, filling))).source == "series residuals"
    last_resort = recon.estimate_noise(read(noisy_run(1, filling)))
    assert last_resort.source == "k-space corners"
    assert "upper bound" in last_resort.warnings[0]


def test_drift_enters_equation_23_but_not_the_residuals():
    scan = read(noisy_run(12, drift=0.05))
    assert relative_error(recon.estimate_noise(scan, "series").covariance.matrix, PSI) < 0.04
    assert relative_error(recon.estimate_noise(scan, "eq23").covariance.matrix, PSI) > 0.5


def test_users_noise_in_each_form(tmp_path):
    scan, samples = read(noisy_run(1)), random_complex(np.random.default_rng(0), 500, 4)
    real_form = np.block([[PSI.real, -PSI.imag], [PSI.imag, PSI.real]]) / 2
    np.savez(tmp_path / "noise.npz", samples=samples, psi=PSI, real_form=real_form)
    for name, expected in {"samples": np.cov(samples.T), "psi": PSI, "real_form": PSI}.items():
        estimate = recon.estimate_noise(scan, f"{tmp_path}/noise.npz:{name}")
        np.testing.assert_allclose(estimate.covariance.matrix, expected, atol=1e-12)
    with pytest.raises(am.InputError, match="noise.npz:NAME"):
        recon.estimate_noise(scan, tmp_path / "noise.npz")


@pytest.mark.parametrize("noise", ["auto", PSI], ids=["estimated", "given"])
def test_a_dead_channel_is_left_out_and_the_prediction_holds(noise):
    scan = read(noisy_run(60) * np.array([1, 1, 0, 1]).reshape(4, 1, 1), accelerate=2)
    model = recon.Sense(noise=noise).fit(scan)
    assert "Dead channels (counted from 0) were left out: 2." in model.warnings
    predicted = am.propagate(model.operator, model.noise.covariance).variance()
    ratio = (model.reconstruct(scan).var("time", ddof=1) / predicted).values[0][IMAGE > 0]
    assert ratio.mean() == pytest.approx(1, abs=0.05)


def test_a_repeated_channel_makes_the_covariance_singular_and_does_no_harm():
    scan = read(noisy_run(8)[:, [0, 1, 2, 3, 3]], accelerate=2)
    model = recon.Sense().fit(scan)
    assert any("only 4 of 5 channels" in warning for warning in model.warnings)
    truth = 100 * IMAGE * np.linalg.norm(MAPS[[0, 1, 2, 3, 3]], axis=0)
    assert magnitude_error(model.reconstruct(scan).values.mean(axis=0)[0], truth) < 0.02
