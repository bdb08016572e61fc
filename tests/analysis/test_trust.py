"""Series that are not as they left the scanner, and the attempts to refute the noise model."""

import nibabel as nib
import numpy as np
import pytest
from scipy import fft, interpolate, ndimage, signal

import analysis
from ammust import InputError
from analysis.audits.thermal_bound import lowest_by_chance
from analysis.preprocessing.realignment import Realigner
from benchmarks.estimated_noise import of_array, slow, squares

SHAPE = (120, 6, 24, 20)


def white(seed=0):
    return 100 + np.random.default_rng(seed).standard_normal(SHAPE)


def slice_timed(series, order):
    times = np.arange(len(series))
    slices = [
        interpolate.make_interp_spline(times, series[:, at], order)(np.clip(times + shift, 0, 119))
        for at, shift in enumerate(np.linspace(-0.5, 0.33, series.shape[1]))
    ]
    return np.stack(slices, axis=1)


def low_passed(series):
    return signal.sosfiltfilt(signal.butter(5, 0.8, output="sos"), series, axis=0)


def high_passed(series):
    terms = fft.dct(series, axis=0)
    terms[1:6] = 0
    return fft.idct(terms, axis=0)


def regressed(series, count):
    basis = np.linalg.qr(signal.detrend(white(1)[:, 0, 0, :count], 0, "constant"))[0]
    return series - np.tensordot(basis @ basis.T, series, 1)


@pytest.mark.parametrize(
    ("change", "grade", "named"),
    [
        (lambda series: slice_timed(series, 1), "none", "slice-time corrected"),
        (lambda series: slice_timed(series, 3), "none", "slice-time corrected"),
        (low_passed, "none", "filtered in time"),
        (lambda series: regressed(series, 6), "fair", "lacks at least 6 "),
        (lambda series: np.rint(4 * regressed(series, 20)), "poor", "lacks at least 20 "),
        (lambda series: 100 * series / series.mean(axis=0), "poor", "centred or scaled"),
        (lambda series: signal.resample(series, 36, axis=2), "good", "from zero filling"),
        (high_passed, "fair", "high-pass filtered at about 0.025 Hz"),
        (lambda series: ndimage.shift(series, (0, 0.4, 0, 0), mode="mirror"), "none", "resampled"),
        (
            lambda series: ndimage.rotate(series, 5, (2, 3), False, order=1, mode="mirror"),
            "poor",
            "resampled within its slices",
        ),
        (
            lambda series: 100 + (series - 100) * np.repeat([1, 1.2], 60)[:, None, None, None],
            "poor",
            "stronger in the second half",
        ),
    ],
)
def test_earlier_processing_is_named(tmp_path, change, grade, named):
    summary = of_array(change(white()), tmp_path).summary
    assert summary["trust"]["grade"] == grade
    assert any(named in each for each in summary["warnings"])
    assert bool(summary["figures"]) == (grade != "none")


def test_a_series_without_its_mean_is_named(tmp_path):
    nib.save(nib.Nifti1Image((white() - 100).T, np.eye(4)), tmp_path / "run.nii")
    trust = analysis.audit_run(tmp_path / "run.nii").summary["trust"]
    assert trust["grade"] == "poor" and "centred or scaled" in trust["reasons"][0]


def test_strong_slow_physiology_is_no_filter(tmp_path):
    series = white() + 3 * slow(np.random.default_rng(1), *SHAPE)
    summary = of_array(series, tmp_path).summary
    assert summary["figures"] and not any("filter" in each for each in summary["warnings"])


def test_spikes_and_a_mask_leave_the_estimate_as_it_was(tmp_path):
    series = white()
    series[[20, 71], 2] += 8 * np.sin(np.arange(24)[:, None] + 2 * np.arange(20))
    series[..., :3] = 0
    audit = of_array(series, tmp_path)
    trust = audit.summary["trust"]
    assert (trust["grade"], trust["checks"]["spike_frames"]) == ("good", [20, 71])
    assert np.median(audit.thermal_std[2, :, 3:]) == pytest.approx(1, abs=0.03)


def test_smooth_white_physiology_is_no_thermal_noise(tmp_path):
    pulsation = ndimage.gaussian_filter(white(1) - 100, (0, 0, 3, 3), mode="wrap")
    audit = of_array(white() + pulsation / pulsation.std(), tmp_path)
    assert np.median(audit.thermal_std) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("offset", [0, np.pi])
def test_a_phase_is_refused_without_name_or_sidecar(tmp_path, offset):
    head = np.zeros(SHAPE[1:])
    head[:, 6:18, 5:15] = 50
    phase = np.angle(head + white(0) - 100 + 1j * (white(1) - 100)) + offset
    nib.save(nib.Nifti1Image(phase.T, np.eye(4)), tmp_path / "run.nii")
    with pytest.raises(InputError, match="seems to hold a phase"):
        analysis.audit_run(tmp_path / "run.nii")


@pytest.mark.parametrize(("regions", "degrees"), [(2, 12), (5, 20), (25, 100)])
def test_the_least_eigenvalue_by_chance_agrees_with_monte_carlo(regions, degrees):
    values = np.random.default_rng(0).standard_normal((4000, regions, degrees), np.float32)
    least = np.linalg.eigvalsh(values @ values.mT)[:, 0] / degrees
    limit = lowest_by_chance(regions, degrees)
    assert np.mean(least < limit) < 0.004 and limit > 0.4 * np.quantile(least, 0.002)


def test_regions_that_vary_less_than_their_noise_refute_it(tmp_path):
    labels = squares(np.ones(SHAPE[1:], bool), 4)
    series = white() + 0.2 * slow(np.random.default_rng(1), SHAPE[0], labels.max() + 1)[:, labels]
    plain = of_array(series, tmp_path, atlas=labels).summary
    assert plain["trust"]["grade"] == "good"
    # One region copies another, so that their difference holds no noise.
    series[:, labels == 2] = series[:, labels == 1]
    copied = of_array(series, tmp_path, atlas=labels).summary
    assert copied["trust"]["grade"] == "poor"
    assert any("refute the noise model" in each for each in copied["warnings"])


def test_a_fixed_mask_does_not_hold_the_head_still():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((20, 40, 40)), 1.5)
    head = 100 + 10 * texture / texture.std()
    z, y, x = np.indices(head.shape)
    mask = np.hypot(np.hypot(y - 20, x - 20), 1.5 * (z - 10)) < 17
    moved = ndimage.shift(head, (0, 0.5, 0), mode="nearest")
    motion = Realigner(head * mask, np.diag([3.0, 3, 3, 1])).of_frame(moved * mask)
    np.testing.assert_allclose(motion[:3] @ [60, 60, 30, 1], [60, 61.5, 30], atol=0.1)
