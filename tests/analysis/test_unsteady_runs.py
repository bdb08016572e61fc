"""Frames without signal, first frames, drift, unsteady shots, and the choice of noise."""

import numpy as np
import pytest

import analysis
import recon
from recon.calibration.noise import estimate_noise
from recon.readers.empty_frames import with_empty_frames

SPHERES = {"spheres": [(0, 50, 0), (0, -50, 0), (50, 0, 0), (-50, 0, 0)], "radius": 15}


def simulated(folder, **settings):
    truth = recon.simulate(
        folder / "run.h5", recon.Simulation(matrix=(32, 32), acceleration=2, **settings)
    )
    return recon.read(folder / "run.h5").raw, np.load(truth)


def changed(scan, change):
    """`change(frame, lines, values)` gives the frame's new samples."""

    def load(frames, lines):
        pairs = zip(frames, scan.load(frames, lines), strict=True)
        return np.stack([change(at, lines, each) for at, each in pairs]).astype(np.complex64)

    return scan.changed(load=load)


def audited(scan, **options):
    return analysis.audit(scan, recon.Sense().fit(scan), **SPHERES, **options)


@pytest.mark.parametrize("empty", [(58, 59), (0, 1), (20, 21, 40)])
@pytest.mark.parametrize("band", [{}, {"low_pass": 0.2, "slice_timing": True}])
def test_empty_frames_stay_out_wherever_they_are(tmp_path, empty, band):
    scan, truth = simulated(tmp_path, frames=60, networks=0, slices=2)
    mean = scan.kspace().values.mean(axis=0)

    def without_signal(at, lines, values):
        return values - mean[:, :, np.searchsorted(scan.patterns[0].lines, lines)] * (at in empty)

    found = with_empty_frames(changed(scan, without_signal))
    assert found.references.empty_frames == empty
    audit = audited(found, detrend=True, **band)
    assert "without signal" in audit.summary["warnings"][0]
    assert audit.summary["figures"]["observed_over_predicted_std"] == pytest.approx(1, abs=0.03)
    assert (
        np.abs(
            audit.connectivity.observed - audited(scan, detrend=True, **band).connectivity.observed
        ).max()
        < 0.25
    )
    assert set(audit.time_series.time.values) == set(range(60)) - set(empty)
    noise = estimate_noise(found.changed(noise_samples=None))
    assert noise.source == "frames without signal"
    assert np.trace(noise.covariance.matrix) / np.trace(truth["noise_covariance"]) == pytest.approx(
        1, abs=0.06
    )


@pytest.mark.parametrize("band", [{}, {"low_pass": 0.2, "high_pass": 0.02}])
def test_gaps_are_cleaned_as_nilearn_cleans_censored_frames(peer_package, band):
    signal = peer_package("nilearn.signal")
    rng, gaps = np.random.default_rng(0), (7, 8, 50)
    series, confounds = rng.standard_normal((3, 90)), rng.standard_normal((90, 2))
    cleaning = analysis.Pipeline(detrend=True, confounds=confounds, **band).for_run(
        90, 1.0, None, gaps
    )
    expected = signal.clean(
        series.T, detrend=True, confounds=confounds, t_r=1.0, standardize=None,
        sample_mask=cleaning.used, extrapolate=False, **band,
    )  # fmt: skip
    found = cleaning.cleaned(series)[:, cleaning.used].T
    np.testing.assert_allclose(found, expected - expected.mean(axis=0), atol=1e-6)


def test_bright_first_frames_are_named_and_the_advice_quiets_them(tmp_path):
    scan = changed(
        simulated(tmp_path, frames=40)[0], lambda at, _, values: values * (1 + 0.2 / 8**at)
    )
    assert any("`drop=2`" in each for each in audited(scan).summary["warnings"])
    assert not any("steady state" in each for each in audited(scan, drop=2).summary["warnings"])


def test_a_frequency_drift_is_measured_and_held_still(tmp_path):
    scan = simulated(tmp_path, frames=8, epi=True, networks=0)[0]
    train = scan.echo_train

    def drifting(at, lines, values):
        return (
            values
            * np.exp(2j * np.pi * 20 * at * train.echo_spacing * train.echoes[lines])[:, None]
        )

    def change_over_run(raw, **settings):
        corrected = recon.Corrections(**settings).applied_to(raw)
        series = np.abs(recon.Sense().fit(corrected).reconstruct(corrected).values)
        return np.linalg.norm(series[-1] - series[0]), corrected

    still, quiet = change_over_run(scan)
    moved, warned = change_over_run(changed(scan, drifting))
    assert not quiet.warnings and "`drift=True`" in warned.warnings[0] and moved > 3 * still
    assert warned.preparation.record()["frequency_drift_hz"] == pytest.approx(140, rel=0.03)
    assert change_over_run(changed(scan, drifting), drift=True)[0] < 1.05 * still


def test_real_unsteady_shots_are_corrected_or_named(scanner_data):
    def summary(**options):
        path = scanner_data / "epi_8ch_10frames.npz"
        return analysis.audit_run(path, axes="time,coil,y,x", accelerate=2, **options).summary

    assert summary()["figures"]["observed_over_predicted_std"] < 1.15
    assert any("shots may differ" in each for each in summary(no_shot_gains=True)["warnings"])


def test_a_short_noise_scan_loses_to_ample_samples_but_not_to_signal(tmp_path):
    scan = simulated(tmp_path, frames=12)[0]
    assert estimate_noise(scan).source == "noise scan"
    assert estimate_noise(scan.changed(noise_samples=scan.noise_samples[:, :64])).samples > 800
    assert estimate_noise(scan.changed(noise_samples=scan.noise_samples[:, :64] / 2)).samples == 64


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("siemens_gre_r3.h5", {}),
        ("siemens_gre.dat", {}),
        ("siemens_epi.dat", {}),
        ("brain_8ch.cfl", {"accelerate": 3}),
        ("brain_16ch.mat", {"axes": "y,x,coil", "accelerate": 3}),
        ("epi_32ch_navigators.mat", {"axes": "x,coil,y,polarity"}),
        ("epi_8ch_10frames.npz", {"axes": "time,coil,y,x"}),
    ],
)
def test_sound_real_files_pass_the_checks(scanner_data, name, options):
    scan = recon.read(scanner_data / name, **options)
    model = recon.Sense().fit(scan)
    assert model.misfit.frames < 0.05 and not scan.warnings
    assert not any("unexplained" in each or "trust" in each for each in model.warnings)
