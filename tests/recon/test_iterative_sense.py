from dataclasses import replace

import numpy as np
import pytest

import ammust as am
from ammust.records import from_record, to_record
from recon.chains import encoding_chain
from recon.data.sampling import Pattern
from recon.methods.iterative_sense import IterativeSense
from recon.methods.masked_sense import masked_chain
from tests.contract import OperatorContract
from tests.recon.awkward_scans import CASES, full_scan, real_scan, with_changing_offset
from tests.support import assert_close, magnitude_error, random_complex, random_covariance

MASK = {"readout_acceleration": 2, "keep_calibration": True, "calibration_lines": 16}


def tiny_model(**settings):
    rng, scan = np.random.default_rng(0), full_scan(rows=7, columns=6, coils=3)[0]
    pattern = Pattern.of_mask(np.arange(7), rng.random((7, 6)) < 0.6)
    maps, noise = random_complex(rng, 3, 7, 6), random_covariance(rng, 3)
    method = IterativeSense(sensitivities=maps, noise=noise, tikhonov=0.05, **settings)
    return method.fit(replace(scan, patterns=(pattern,)))


class TestMaskedChain(OperatorContract):
    @pytest.fixture
    def operator(self):
        return tiny_model().operator


def test_the_result_solves_the_normal_equations_and_ignores_unacquired_samples():
    model = tiny_model()
    scan, pattern = model.scan, model.scan.patterns[0]
    frame = random_complex(np.random.default_rng(1), *scan.frame_space(pattern).shape)
    encoding = encoding_chain(scan, pattern, model.sensitivities)
    whitening = am.Whitening(encoding.output_space, model.noise.weighting)
    matrix = (whitening @ encoding).to_sparse().toarray()
    normal = matrix.T @ matrix
    normal += 0.05 * np.diag(normal).mean() * np.eye(len(normal))
    data = encoding.output_space.to_vector(whitening.apply(frame * pattern.mask))
    expected = scan.image_space.from_vector(np.linalg.solve(normal, matrix.T @ data))
    assert_close(model.apply(pattern, frame), expected, 1e-6)


def test_whole_lines_get_the_converged_solution_and_an_exact_audit():
    scan = full_scan()[0]
    pattern = Pattern((0, 3, 7, 10, 14, 16, 17, 18, 19, 20, 23, 27, 30, 33, 34, 35))
    scan = replace(scan.accelerated(2), patterns=(pattern,))
    model = IterativeSense(tikhonov=0.01).fit(scan)
    iterated = masked_chain(
        scan.grid, pattern, model.sensitivities, model.noise.weighting, 0.01, 999
    )
    assert_close(model.apply(pattern, scan.frame(0)), iterated.apply(scan.frame(0)), 1e-4)
    variance = am.propagate(model.operator, model.noise.covariance).variance()
    assert variance.attrs["obtained"] == "exact"


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("options", [{}, MASK], ids=["lines", "mask"])
def test_defaults_recover_the_image(case, options):
    full, reference = full_scan(case)
    scan = full.accelerated(2, **options)
    scan = scan if options else with_changing_offset(scan)
    model = IterativeSense().fit(scan)
    for image in model.reconstruct(scan).values:
        assert magnitude_error(image, reference) < 0.05
    assert not any("converge" in each for each in model.warnings)


def test_the_default_weight_follows_the_noise():
    quiet, loud = (
        IterativeSense(noise=2 * level**2 * np.eye(6)).fit(full_scan(noise=level)[0].accelerated(2))
        for level in (0.01, 0.03)
    )
    assert loud.fitted["tikhonov"] / quiet.fitted["tikhonov"] == pytest.approx(9, rel=0.2)


def test_wide_gaps_raise_the_default_weight():
    full, reference = full_scan(rows=48)
    scan = full.accelerated(3, sampling="variable-density")
    wiener = IterativeSense().fit(full.accelerated(3)).fitted["tikhonov"]
    default, weak = (
        magnitude_error(
            IterativeSense(tikhonov=each).fit(scan).reconstruct(scan).values[0], reference
        )
        for each in (None, wiener)
    )
    assert default < weak


def test_too_few_steps_give_a_warning_at_fit_time():
    assert any("did not converge in 2" in each for each in tiny_model(max_iterations=2).warnings)


def test_the_operator_is_strict_by_default():
    encoding = am.SensitivityEncoding(random_complex(np.random.default_rng(0), 3, 6, 5), 2)
    with pytest.raises(am.InputError, match="did not converge in 2"):
        am.WeightedLeastSquares(encoding, None, max_iterations=2).apply(np.ones((3, 3, 5)))


def test_the_chain_can_be_stored():
    model, arrays = tiny_model(), []
    restored = from_record(to_record(model.operator, arrays), arrays)
    assert [type(step) for step in restored.steps] == [type(step) for step in model.operator.steps]
    assert_close(restored.apply(model.scan.frame(0)), model.operator.apply(model.scan.frame(0)))


@pytest.mark.parametrize("settings", [{"tikhonov": -1.0}, {"max_iterations": 0}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(am.InputError, match="or more"):
        IterativeSense(**settings)


def test_too_few_coils_are_refused():
    scan = replace(full_scan(coils=2)[0], patterns=(Pattern(tuple(range(0, 36, 3))),))
    with pytest.raises(am.InputError, match="sparse-sense"):
        IterativeSense().fit(scan)


@pytest.mark.parametrize(("name", "sense"), [("brain_16ch.mat", 0.0218), ("brain_8ch.cfl", 0.247)])
def test_real_files(scanner_data, name, sense):
    full, reference = real_scan(scanner_data, name)
    scan = full.accelerated(4)
    image = IterativeSense().fit(scan).reconstruct(scan).values[0, 0]
    assert magnitude_error(image, reference) <= 1.25 * sense
