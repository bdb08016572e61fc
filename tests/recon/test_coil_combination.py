from functools import partial

import numpy as np
import pytest
from scipy import optimize

import ammust as am
import recon
from recon.methods.combination import (
    LocalSvd,
    LsCombination,
    MlCombination,
    OptimalCombination,
    SumOfSquares,
)
from recon.methods.combination.rank_one import RankOneFit
from tests.contract import OperatorContract
from tests.recon.awkward_scans import CASES, full_scan, real_scan
from tests.support import (
    assert_close,
    magnitude_error,
    random_complex,
    random_covariance,
    relative_error,
    small_head,
    to_images,
    to_kspace,
)

METHODS = [SumOfSquares, OptimalCombination, LocalSvd, MlCombination, LsCombination]


def tiny_operator(method, **settings):
    scan = full_scan(rows=8, columns=5, coils=3, noise=0.05)[0]
    noise = 0.005 * random_covariance(np.random.default_rng(0), 3)
    return method(noise=noise, **settings).fit(scan).operator


def image_of(method, scan):
    return method.fit(scan).reconstruct(scan).values[0]


class TestSparseJacobians(OperatorContract):
    @pytest.fixture(params=METHODS[:4])
    def operator(self, request):
        is_local = request.param in (LocalSvd, MlCombination)
        return tiny_operator(request.param, **({"region": 3} if is_local else {}))


class TestSmoothFitJacobian(OperatorContract):
    @pytest.fixture
    def operator(self):
        return tiny_operator(LsCombination, max_iterations=4)


@pytest.mark.parametrize("method", [*METHODS, partial(MlCombination, match_power=True)])
@pytest.mark.parametrize("case", CASES)
def test_image_and_jacobian(method, case):
    scan, reference = full_scan(case)
    model, pattern = method().fit(scan), scan.patterns[0]
    series = model.reconstruct(scan).values
    assert magnitude_error(series[0], reference) < 0.02
    frame = scan.frame(1).astype(complex)
    step = 1e-9 * np.abs(frame).max() * random_complex(np.random.default_rng(1), *frame.shape)
    after, before = model.apply(pattern, np.stack([frame + step, frame - step]))
    assert relative_error(model.linearise(pattern, frame).apply(step), (after - before) / 2) < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_sensitivities_times_the_image_are_the_coil_images(method):
    scan = full_scan()[0]
    model = method().fit(scan)
    predicted = model.sensitivities * model.reconstruct(scan).values[1][:, None]
    assert relative_error(predicted, to_images(scan.frame(1))) < 0.05


def test_sum_of_squares_is_exact():
    scan, reference = full_scan(noise=0.05)
    assert_close(image_of(SumOfSquares(), scan), reference, 1e-5)


def test_the_optimal_combiner_reaches_the_bound():
    scan, maps = full_scan()[0], small_head(36, 24, 6)[1]
    noise = random_covariance(np.random.default_rng(0), 6)
    model = OptimalCombination(sensitivities=maps, noise=noise).fit(scan)
    bound = 1 / np.einsum("cyx,cd,dyx->yx", maps.conj(), np.linalg.inv(noise), maps).real
    variance = am.propagate(model.operator, model.noise.covariance).variance("complex")
    assert_close(variance.values[0], bound, 1e-5)


def test_svd_gives_the_leading_singular_vector_with_the_power_of_the_sum_of_squares():
    scan = full_scan(rows=20, columns=15, noise=0.1)[0]
    region = to_images(scan.frame(0))[0, :, 5:10, 5:10].reshape(6, 25).T
    expected = np.abs(np.linalg.svd(region)[0][:, 0]) * np.linalg.norm(region)
    assert_close(
        np.abs(image_of(LocalSvd(whiten=False, match_power=True), scan)[0, 5:10, 5:10]).ravel(),
        expected,
        1e-5,
    )


def test_the_closed_form_minimises_the_papers_objective():
    rng = np.random.default_rng(0)
    region, prior, weight = random_complex(rng, 9, 4), random_complex(rng, 4), 2.0

    def residuals(values):
        image, coils = np.split(values.view(complex), [9])
        misfit = (region - np.outer(image, coils)).ravel()
        return np.concatenate([misfit, np.sqrt(weight) * (coils - prior)]).view(float)

    start = np.concatenate([np.ones(9), prior]).view(float)
    found = optimize.least_squares(residuals, start, ftol=1e-14).x.view(complex)[:9]
    image = RankOneFit(region, prior, weight).image
    assert_close(image / np.linalg.norm(image), found / np.linalg.norm(found), 1e-4)


@pytest.mark.parametrize("method", METHODS[1:])
def test_estimated_sensitivities_beat_the_sum_of_squares_at_low_snr(method):
    image, maps = small_head(48, 40, 8)
    noise = 0.15 * random_complex(np.random.default_rng(0), *maps.shape)
    scan = recon.read(to_kspace(maps * image + noise), axes="coil,y,x", domain="kspace")
    ours, plain = (
        magnitude_error(image_of(each(noise=0.045 * np.eye(8)), scan)[0], image)
        for each in (method, SumOfSquares)
    )
    assert ours < 0.9 * plain


def test_too_few_steps_give_a_warning():
    model = LsCombination(max_iterations=1).fit(full_scan(noise=0.05)[0])
    assert any("did not converge" in each for each in model.warnings)


@pytest.mark.parametrize("method", METHODS)
def test_undersampled_data_are_refused(method):
    with pytest.raises(am.InputError, match=r"undersampled.*sense"):
        method().fit(full_scan()[0].accelerated(2))


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        (LocalSvd, "region", 0),
        (MlCombination, "region", 99),
        (MlCombination, "prior_variance", 0.0),
        (LsCombination, "smoothness", -1.0),
        (LsCombination, "max_iterations", 0),
    ],
)
def test_bad_settings_are_refused(method, name, value):
    with pytest.raises(am.InputError, match=name):
        method(**{name: value})


@pytest.mark.parametrize("method", METHODS)
def test_a_real_brain_keeps_the_scale_of_the_sum_of_squares(scanner_data, method):
    scan, reference = real_scan(scanner_data, "brain_16ch.mat")
    assert magnitude_error(image_of(method(), scan)[0], reference) < 0.01
