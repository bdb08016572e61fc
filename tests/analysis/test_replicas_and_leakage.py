import numpy as np
import pytest
from scipy import ndimage

import analysis
import recon
from tests.support import assert_close, random_covariance, small_head, to_kspace

IMAGE, MAPS = small_head()
PSI = random_covariance(np.random.default_rng(0), 4)


def scan_of(image, **options):
    return recon.read(to_kspace(MAPS * image), axes="coil,y,x", accelerate=2, **options)


@pytest.mark.parametrize("noise", [PSI, random_covariance(np.random.default_rng(1), 8, real=True)])
def test_replicas_agree_with_exact_maps_within_their_standard_errors(noise):
    scan = scan_of(20 * (IMAGE + 0.5))
    model = recon.Sense(sensitivities=MAPS, noise=noise).fit(scan)
    exact, sampled = (
        analysis.audit(scan, model, sampled=each, replicas=400) for each in (False, True)
    )
    for name in ("thermal_std", "gfactor"):
        estimate = getattr(sampled, name)
        scores = ((estimate - getattr(exact, name)) / estimate.standard_error).values
        assert estimate.attrs["obtained"] == "sampled"
        assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.2)
    truth, estimate = (audit.seed((12, 8, 0)).induced for audit in (exact, sampled))
    for kind in truth:
        others = truth[kind].values < 0.999
        scores = (estimate[kind] - truth[kind]).values[others] / estimate[
            f"{kind}_standard_error"
        ].values[others]
        assert scores.std() == pytest.approx(1, abs=0.1)
    clear = exact.strongest.values > 0.3
    assert np.abs(sampled.strongest - exact.strongest).values[clear].max() < 4 / np.sqrt(400)


def test_sense_leaks_nothing_and_smoothing_blurs_by_its_kernel():
    scan, impulse = scan_of(IMAGE + 0.5), np.zeros((32, 24))
    impulse[8, 12] = 1
    model = recon.Sense(sensitivities=MAPS, noise=PSI).fit(scan)
    assert_close(analysis.audit(scan, model).seed((12, 8, 0)).leakage.values[0], impulse, 1e-9)
    kernel = ndimage.gaussian_filter(impulse, 3 / np.sqrt(8 * np.log(2)))
    assert_close(
        analysis.audit(scan, model, fwhm=3).seed((12, 8, 0)).leakage.values[0], kernel, 1e-9
    )


def test_leakage_is_what_a_real_change_at_the_seed_does():
    image = (IMAGE + 0.5) * np.exp(0.1j * np.arange(32)[:, None])
    changed = image.copy()
    changed[8, 12] *= 1.01
    scan = scan_of(image)
    model = recon.Sense(sensitivities=MAPS, noise=PSI, tikhonov=0.1).fit(scan)
    before, after = (
        np.abs(model.reconstruct(scan_of(each)).values[0]) for each in (image, changed)
    )
    leakage = analysis.audit(scan, model).seed((12, 8, 0)).leakage.values
    assert abs(leakage[0, 24, 12]) > 0.01
    assert_close(leakage, (after - before) / (0.01 * abs(image[8, 12])), 0.01)
