from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

import ammust as am
import recon
from recon.data.sampling import Grid, Pattern
from recon.methods.ml_sense import MlSense, TikhonovSense, local, uniform
from recon.methods.ml_sense.tikhonov import WEIGHTS
from tests.contract import OperatorContract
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

ALGORITHMS = pytest.mark.parametrize("algorithm", [1, 2])
METHODS = pytest.mark.parametrize(
    "method", [MlSense(), MlSense(algorithm=2), TikhonovSense()], ids=["I", "II", "tikhonov"]
)


def noise_like(values, level, seed=0):
    return level * random_complex(np.random.default_rng(seed), *values.shape) / np.sqrt(2)


def scan_of(kspace, acceleration=1):
    axes = ",".join(["time", "slice", "coil", "y", "x"][-kspace.ndim :])
    return recon.read(kspace, axes=axes, domain="kspace", accelerate=acceleration)


def problem(rows=32, columns=24, coils=5, acceleration=3, level=0.03):
    """A noisy scan, its true noise, and the true image and maps."""
    image, maps = small_head(rows, columns, coils)
    scan = scan_of(to_kspace(maps * image) + noise_like(maps, level), acceleration)
    return scan, level**2 * np.eye(coils), image, maps


def image_of(method, scan):
    return method.fit(scan).reconstruct(scan).values[0, 0]


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def assert_jacobian_matches_differences(model, pattern, frame):
    frame = frame.astype(complex)
    change = noise_like(frame, 1e-6 * rms(frame), 5)
    above, below = model.apply(pattern, np.stack([frame + change, frame - change]))
    assert_close(model.linearise(pattern, frame).apply(change), (above - below) / 2, 1e-6)


@ALGORITHMS
@pytest.mark.parametrize("objective", ["likelihood", "paper"])
def test_the_result_is_the_minimum_that_a_general_optimiser_finds(algorithm, objective):
    scan, noise, _, maps = problem(24, 10, acceleration=2)
    maps = (maps + noise_like(maps, 0.05, 1)).astype(np.complex64)
    settings = {"sensitivities": maps, "noise": noise, "map_noise": 0.1}
    model = MlSense(algorithm=algorithm, objective=objective, **settings).fit(scan)
    pattern, frame = scan.patterns[0], scan.frame(0).astype(complex)
    result = model.apply(pattern, frame[None])[0, 0]
    filled = np.zeros(maps.shape, complex)
    filled[:, pattern.indices] = frame[0]
    # The sum of two coil images, in which the noise has twice its variance in k-space.
    folded, pair = 2 * to_images(filled), [5, 17]
    for column in (1, 4, 6):

        def cost(parts, column=column):
            voxels = parts[:2] + 1j * parts[2:]
            spread = 2 + model.map_variance[0][:, pair, column] @ np.abs(voxels) ** 2
            misfit = np.abs(folded[:, 5, column] - maps[:, pair, column] @ voxels) ** 2
            return (misfit / noise[0, 0] / spread + (objective != "paper") * np.log(spread)).sum()

        best = optimize.minimize(cost, np.zeros(4), jac="3-point", tol=1e-9).x
        np.testing.assert_allclose(result[pair, column], best[:2] + 1j * best[2:], atol=1e-6)


@ALGORITHMS
@pytest.mark.parametrize("rows", [24, 25])
@pytest.mark.parametrize("objective", ["likelihood", "paper"])
def test_jacobian_matches_finite_differences(algorithm, objective, rows):
    scan, noise, _, _ = problem(rows, 16, acceleration=2)
    noise = noise @ random_covariance(np.random.default_rng(1), 5)
    model = MlSense(algorithm=algorithm, objective=objective, noise=noise, map_noise=0.1).fit(scan)
    assert_jacobian_matches_differences(model, scan.patterns[0], scan.frame(0))
    assert not any("converge" in each for each in model.warnings)


class TestJacobian(OperatorContract):
    @pytest.fixture(scope="class", params=[(1, 8), (2, 8), (1, 9)], ids=str)
    @staticmethod
    def operator(request):
        algorithm, rows = request.param
        scan, noise, _, maps = problem(rows, 5, 3, 2, 0.1)
        method = MlSense(algorithm=algorithm, sensitivities=maps, noise=noise, map_noise=0.2)
        return method.fit(scan).operator


def test_the_linearised_variance_is_exact_and_matches_replicas():
    scan, noise, image, _ = problem(31, 16, level=0.01)
    model = MlSense(noise=noise, map_noise=0.05).fit(scan)
    predicted = am.propagate(model.operator, model.noise.covariance).variance()
    frames = scan.frame(0) + noise_like(np.empty((400, *scan.frame(0).shape)), 0.01, 1)
    observed = model.apply(scan.patterns[0], frames).var(axis=0)
    assert predicted.attrs["obtained"] == "exact"
    assert np.median(observed[0][image > 0] / predicted.values[0][image > 0]) == pytest.approx(
        1, abs=0.03
    )


@ALGORITHMS
@pytest.mark.parametrize("offset", [0, 1, 2])
def test_without_map_noise_it_is_sense(algorithm, offset):
    scan, noise, _, _ = problem(33, 19)
    scan = replace(scan, patterns=(Pattern(tuple(range(offset, 33, 3))),))
    result = image_of(MlSense(algorithm=algorithm, map_noise=0, noise=noise), scan)
    assert_close(result, image_of(recon.Sense(noise=noise), scan), 1e-4)


def test_with_noisy_maps_the_likelihood_beats_sense_and_the_papers_objective_does_not():
    scan, noise, image, maps = problem(48, 32, acceleration=4)
    given = {"sensitivities": maps + noise_like(maps, 0.03, 1), "noise": noise}
    methods = (MlSense(**given), recon.Sense(**given), MlSense(objective="paper", **given))
    likelihood, sense, paper = (relative_error(image_of(each, scan), image) for each in methods)
    assert likelihood < sense < paper


@pytest.mark.parametrize("level", [0.03, 0.1])
def test_map_noise_is_estimated_from_the_calibration_lines(level):
    scan, noise, _, maps = problem(64, 48, level=0.01)
    noisy = maps + noise_like(maps, level * rms(maps), 1)
    fitted = MlSense(sensitivities=noisy, noise=noise).fit(scan).fitted
    assert fitted["map_noise"] == pytest.approx(level, rel=0.1)
    assert MlSense(sensitivities=maps, noise=noise).fit(scan).fitted["map_noise"] < 0.01


def test_algorithm_two_finds_a_bad_map_and_discounts_it():
    scan, noise, image, maps = problem(63, 48, 8, level=0.003)
    maps[2, :32] += noise_like(maps[2, :32], 0.2, 1)
    given = {"sensitivities": maps, "noise": noise}
    variance = MlSense(algorithm=2, **given).fit(scan).map_variance[0, :, :, 20:28]
    assert variance[2, 15:25].mean() > 3 * np.delete(variance, 2, 0)[:, 15:25].mean()
    assert variance[2, 15:25].mean() > 30 * variance[2, 40:50].mean()
    one, two = (
        magnitude_error(image_of(MlSense(algorithm=each, **given), scan), image) for each in (1, 2)
    )
    assert two < one


def test_the_reported_error_of_the_mean_is_the_spread_over_draws_of_the_maps():
    scan, noise, image, maps = problem(24, 16, acceleration=2, level=0.001)
    models = [
        MlSense(
            sensitivities=maps + noise_like(maps, 0.02 * rms(maps), seed),
            noise=noise,
            map_noise=0.02,
        ).fit(scan)
        for seed in range(1, 41)
    ]
    spread = np.std([each.reconstruct(scan).values[0, 0] for each in models], axis=0, ddof=1)
    observed = np.median(spread[image > 0] / image[image > 0])
    assert models[0].fitted["mean_error_from_maps"] == pytest.approx(observed, rel=0.1)
    assert models[0].fitted["frame_error_from_noise"] < observed / 3


@ALGORITHMS
@pytest.mark.parametrize(("rows", "acceleration"), [(47, 2), (49, 3), (50, 3), (50, 4)])
def test_a_line_count_that_r_does_not_divide_is_as_accurate_as_sense(algorithm, rows, acceleration):
    # Like a scanner's, this k-space is cut from a larger one and does not wrap around.
    fine, maps = small_head(4 * rows, 27, 8)
    kspace = to_kspace(maps * fine / 2)[:, 2 * rows - rows // 2 :][:, :rows]
    image, noise = np.linalg.norm(to_images(kspace), axis=0), 0.02**2 * np.eye(8)
    scan = scan_of(kspace + noise_like(kspace, 0.02), acceleration)
    ours, exact = (
        magnitude_error(image_of(replace(each, noise=noise), scan), image)
        for each in (MlSense(algorithm=algorithm), recon.Sense())
    )
    assert ours < 1.25 * exact


@METHODS
def test_slices_oversampling_partial_fourier_and_changing_offsets(method):
    image, maps = small_head(45, 24, 6)
    coil_images = np.stack([maps * image, 2 * (maps * image)[:, ::-1]])
    wide = to_kspace(np.pad(coil_images, [(0, 0)] * 3 + [(12, 12)]))
    frames = np.stack([wide + noise_like(wide, 0.01, seed) for seed in (0, 1)])
    patterns = tuple(Pattern(tuple(range(first, 45, 2))) for first in (8, 9))
    scan = replace(
        scan_of(frames[..., 4:]),
        grid=Grid(45, 48, 39, 24, 4, 44),
        patterns=patterns,
        calibration_lines=tuple(range(12, 33)),
    )
    model = replace(method, noise=1e-4 * np.eye(6)).fit(scan)
    series = model.reconstruct(scan).values
    wide[..., :8, :] = wide[..., :4] = 0
    expected = np.linalg.norm(to_images(wide), axis=1)[:, 3:42, 12:36]
    assert series.shape == (2, 2, 39, 24)
    assert max(magnitude_error(each, expected) for each in series) < 0.04
    assert_jacobian_matches_differences(model, patterns[1], scan.frame(1))


@METHODS
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_results_do_not_depend_on_the_scale_of_the_data(method, scale):
    image, maps = small_head(32, 32, 5)
    kspace = to_kspace(maps * image) + noise_like(maps, 0.03)
    plain, scaled = (image_of(method, scan_of(kspace * each, 2)) for each in (1, scale))
    assert_close(scaled / scale, plain, 1e-3)


@METHODS
@pytest.mark.parametrize("fault", ["dead", "duplicate"])
def test_a_useless_channel_and_an_empty_slice_do_no_harm(method, fault):
    image, maps = small_head(32, 32, 6)
    kspace = to_kspace(maps * image) + noise_like(maps, 0.01)
    kspace[1] = 0 if fault == "dead" else kspace[0]
    noise = 1e-4 * np.eye(6)
    noise[0, 1] = noise[1, 0] = 1e-4 * (fault == "duplicate")
    whole, kept = scan_of(np.stack([kspace, kspace])), np.float32([1, 0]).reshape(2, 1, 1, 1)
    scan = replace(whole, load=lambda *which: whole.load(*which) * kept).accelerated(2)
    result = replace(method, noise=noise).fit(scan).reconstruct(scan).values[0]
    assert magnitude_error(result[0], np.linalg.norm(to_images(kspace), axis=0)) < 0.04
    assert not result[1].any()


@ALGORITHMS
@pytest.mark.parametrize(("coils", "acceleration"), [(1, 1), (2, 2), (4, 4), (5, 1)])
def test_each_frame_is_solved_alone_in_its_own_precision(algorithm, coils, acceleration):
    scan, noise, _, _ = problem(32, 24, coils, acceleration)
    model = MlSense(algorithm=algorithm, noise=noise, map_noise=0.1).fit(scan)
    pattern, frame = scan.patterns[0], scan.frame(0)
    batch = model.apply(pattern, np.stack([0 * frame, frame, 3 * frame]))
    alone = model.apply(pattern, frame[None].astype(complex))
    assert (batch.dtype, alone.dtype) == (np.complex64, np.complex128)
    assert not batch[0].any()
    assert_close(batch[1], alone[0], 1e-4)
    assert not any("converge" in each for each in model.warnings)


@pytest.mark.parametrize(("algorithm", "solver"), [(1, uniform), (2, local)])
def test_a_solver_that_stops_short_says_so(monkeypatch, algorithm, solver):
    scan, noise, _, _ = problem()
    monkeypatch.setattr(solver, "_MOST_STEPS", 0)
    model = MlSense(algorithm=algorithm, noise=noise, map_noise=0.3).fit(scan)
    assert any("did not converge" in each for each in model.warnings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algorithm": 3}, "Choose 1 or 2"),
        ({"objective": "tls"}, "likelihood or paper"),
        ({"map_noise": -0.1}, "between 0 and 10"),
        ({"map_noise": np.nan}, "between 0 and 10"),
        ({"noise": np.ones((5, 5))}, "1 independent channels"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(am.InputError, match=message):
        MlSense(**settings).fit(problem()[0])


@METHODS
def test_irregular_lines_are_refused_with_a_method_that_takes_them(method):
    scan = replace(problem()[0], patterns=(Pattern((0, 3, 6, 10, 13, 16, 19, 25, 28)),))
    with pytest.raises(am.InputError, match="evenly spaced.*iterative-sense"):
        method.fit(scan)


def test_without_calibration_lines_the_map_noise_must_be_given():
    scan, noise, image, maps = problem(30, level=0.001)
    scan = replace(scan, calibration_lines=(), load_calibration=None)
    method = MlSense(sensitivities=maps, noise=noise)
    with pytest.raises(am.InputError, match="Set map_noise"):
        method.fit(scan)
    assert magnitude_error(image_of(replace(method, map_noise=0.001), scan), image) < 0.01


def test_the_l_curve_is_that_of_sense_and_its_corner_lowers_the_error():
    scan, noise, image, maps = problem(48, 32, acceleration=4)
    given = {"sensitivities": maps, "noise": noise}
    model = TikhonovSense(**given).fit(scan)
    curve, weight = model.l_curve, model.fitted["tikhonov"]
    result, plain = model.reconstruct(scan).values[0, 0], image_of(recon.Sense(**given), scan)
    assert_close(result, image_of(recon.Sense(tikhonov=weight, **given), scan), 1e-6)
    residual = to_kspace(maps * result)[:, scan.patterns[0].indices] - scan.frame(0)[0]
    misfit = np.linalg.norm(residual) ** 2 / noise[0, 0]
    assert curve.misfit[list(WEIGHTS).index(weight)] == pytest.approx(misfit, rel=1e-4)
    dx, dy = np.gradient(np.log(curve.misfit)), np.gradient(np.log(curve.size))
    numerical = (dx * np.gradient(dy) - dy * np.gradient(dx)) / np.hypot(dx, dy) ** 3
    assert_close(curve.curvature[2:-2], numerical[2:-2], 0.05)
    assert relative_error(result, image) < relative_error(plain, image)
    assert any("leak" in each for each in model.warnings)


def test_a_given_tikhonov_weight_replaces_the_l_curve():
    scan = problem()[0]
    assert TikhonovSense(tikhonov=0.02).fit(scan).fitted == {"tikhonov": 0.02}
    with pytest.raises(am.InputError, match="0 or more"):
        TikhonovSense(tikhonov=-1)


@pytest.mark.parametrize(
    ("name", "axes", "sense_error"),
    [("brain_16ch.mat", "y,x,coil", 0.0218), ("brain_8ch.cfl", None, 0.247)],
)
def test_errors_on_real_brains_are_within_a_quarter_of_sense(scanner_data, name, axes, sense_error):
    full = recon.read(scanner_data / name, axes=axes)
    reference = np.linalg.norm(to_images(full.kspace(0).values[0]), axis=0)
    for method in (MlSense(), MlSense(algorithm=2), TikhonovSense()):
        error = magnitude_error(image_of(method, full.accelerated(4)), reference)
        assert error <= 1.25 * sense_error


def test_a_scanners_own_undersampling_agrees_with_sense(scanner_data):
    scan = recon.read(scanner_data / "siemens_gre_r3.h5")
    reference = np.abs(image_of(recon.Sense(), scan))
    assert magnitude_error(image_of(MlSense(), scan), reference) < 0.02
