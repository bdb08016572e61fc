import json
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import recon
from ammust import InputError
from recon import CsSense, SparseMri, SparseSense
from recon.data.sampling import Grid, Pattern
from recon.methods.sparse import recovery
from recon.methods.sparse.normal import Normal
from recon.methods.sparse.solver import Solver
from tests.contract import OperatorContract
from tests.support import (
    assert_close,
    magnitude_error,
    random_complex,
    relative_error,
    small_head,
    to_images,
    to_kspace,
)

METHODS = [CsSense, SparseSense, SparseMri]
RANDOM = {"sampling": "variable-density"}
SIGMA = 0.01


def full_scan(rows=32, columns=24, coils=4, slices=1, frames=1, gains=1.0):
    image, maps = small_head(rows, columns, coils)
    images = np.stack([image, image[::-1] / 2][:slices])
    maps = np.stack([maps, maps[::-1]][:slices])
    noise = random_complex(np.random.default_rng(0), frames, *maps.shape) * SIGMA / np.sqrt(2)
    kspace = (to_kspace(maps * images[:, None]) + noise) * gains
    return recon.read(kspace, axes="time,slice,coil,y,x", domain="kspace"), images, maps


def undersampled(kind, scan):
    if kind is CsSense:
        return scan.accelerated(3, regular_factor=2, **RANDOM)
    return scan.accelerated(2, **RANDOM)


def fit(kind, scan, maps, **settings):
    given = {"sensitivities": maps, "sensitivity_axes": "slice,coil,y,x"}
    known = {"noise": SIGMA**2 * np.eye(scan.coils)} | ({} if kind is SparseMri else given)
    return kind(**known | settings).fit(scan)


def image_of(model):
    return model.reconstruct(model.scan).values[0]


def masked(scan):
    rng, grid = np.random.default_rng(1), scan.grid
    y, x = np.ix_(np.linspace(-1, 1, grid.rows), np.linspace(-1, 1, grid.samples))
    held = rng.random((grid.rows, grid.samples)) < 1.25 - np.hypot(y, x)
    return replace(scan, patterns=(Pattern.of_mask(np.arange(grid.rows), held),))


def tiny_model(kind, penalty, has_mask, slices=2):
    scan, _, maps = full_scan(13, 8, 3, slices)
    scan = masked(scan) if has_mask else undersampled(kind, scan)
    return fit(kind, scan, maps, penalty=penalty, iterations=11, weight=3)


TINY = [
    (CsSense, "wavelet", False),
    (SparseSense, "wavelet+tv", True),
    (SparseMri, "identity+tv", False),
]


class TestJacobians(OperatorContract):
    @pytest.fixture(scope="class", params=TINY)
    @staticmethod
    def operator(request):
        return tiny_model(*request.param, slices=1).operator


@pytest.mark.parametrize("case", [*TINY, (SparseMri, "wavelet", True)])
def test_the_jacobian_matches_finite_differences(case):
    model = tiny_model(*case)
    pattern, frame = model.scan.patterns[0], model.scan.frame(0).astype(complex)
    change = random_complex(np.random.default_rng(4), 2, *frame.shape)
    after, before = (model.apply(pattern, frame + step * change) for step in (1e-8, -1e-8))
    jacobian = model.linearise(pattern, frame)
    assert_close(jacobian.apply(change), (after - before) / 2e-8, 1e-6)
    assert relative_error(jacobian.apply(1j * change), 1j * jacobian.apply(change)) > 0.01


def test_a_retraced_path_gives_the_jacobian_of_a_stored_one(monkeypatch):
    model = tiny_model(*TINY[1])
    stored = model.operator
    monkeypatch.setattr(recovery, "MAX_TAPE_BYTES", 0)
    for one, other in ((stored, model.operator), (stored.T, model.operator.T)):
        change = random_complex(np.random.default_rng(5), *one.input_space.shape)
        assert_close(other.apply(change), one.apply(change))


def test_a_long_run_keeps_the_linearised_noise_near_the_true_noise():
    scan, _, maps = full_scan(frames=13)
    model = fit(SparseMri, scan.accelerated(3, **RANDOM), maps, iterations=240)
    pattern, frames = next(model.scan.blocks())
    observed = model.apply(pattern, frames).std(axis=0)
    predicted = model.operator.apply(frames - frames.mean(axis=0)).std(axis=0)
    assert 0.7 < np.median(predicted / observed) < 1.5


def test_the_solver_meets_the_optimality_conditions():
    rng = np.random.default_rng(6)
    normal = Normal(rng.random((16, 12)) < 0.6)
    start = normal(random_complex(rng, 1, 1, 16, 12) * (rng.random((16, 12)) < 0.1))
    image = Solver("identity", 0.05, 0.5, 400).solve(normal, start)
    pull, used = start - normal(image), np.abs(image) > 0
    assert 0 < used.mean() < 0.5
    assert_close(pull[used], 0.05 * np.sign(image[used]), 1e-6)
    assert np.abs(pull[~used]).max() <= 0.05


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.parametrize(("rows", "penalty"), [(32, "wavelet"), (33, "wavelet"), (32, "tv")])
def test_two_slices_come_out_better_than_by_zero_filling(kind, rows, penalty):
    full, images, maps = full_scan(rows, 23, slices=2)
    model = fit(kind, undersampled(kind, full), maps, penalty=penalty)
    held = np.isin(np.arange(rows), model.scan.patterns[0].lines)[:, None]
    plain = np.linalg.norm(to_images(full.frame(0) * held), axis=1)
    result = image_of(model)
    for index, truth in enumerate(images):
        assert magnitude_error(result[index], truth) < 0.8 * magnitude_error(plain[index], truth)
    assert relative_error(model.sensitivities * result[:, None], maps * images[:, None]) < 0.15
    assert model.unaccelerated(model.scan.patterns[0]).output_space == full.image_space
    json.dumps(model.fitted)


@pytest.mark.parametrize("kind", [CsSense, SparseSense])
@pytest.mark.parametrize("rows", [30, 31])
def test_regular_lines_whose_offset_changes(kind, rows):
    full, images, maps = full_scan(rows, coils=8, frames=3)
    patterns = tuple(Pattern(tuple(range(first, rows, 3))) for first in range(3))
    scan = replace(full, patterns=patterns)
    for frame in fit(kind, scan, maps).reconstruct(scan).values:
        assert magnitude_error(frame, images) < 0.08


@pytest.mark.parametrize("kind", METHODS)
def test_oversampling_and_partial_fourier(kind):
    image, maps = small_head(40, 24)
    image[:4] = image[-4:] = 0
    kspace = to_kspace(np.pad(maps * image, ((0, 0), (0, 0), (12, 12))))[..., 6:]
    scan = recon.read(kspace, axes="coil,y,x", domain="kspace")
    lines = undersampled(kind, scan).patterns[0].lines
    pattern = Pattern(tuple(line for line in lines if line >= 8))
    scan = replace(scan, grid=Grid(40, 48, 32, 24, 6, 42), patterns=(pattern,))
    for each in [scan] + [masked(scan)] * (kind is not CsSense):
        model = fit(kind, each, maps[None])
        assert magnitude_error(image_of(model)[0], image[4:-4]) < 0.12
        assert model.operator.output_space == scan.image_space


@pytest.mark.parametrize("kind", [SparseSense, SparseMri])
def test_unacquired_samples_are_ignored(kind):
    model = tiny_model(kind, "wavelet", True)
    pattern, frame = model.scan.patterns[0], model.scan.frame(0)
    junk = np.ones_like(frame) * ~pattern.mask
    assert_close(model.apply(pattern, frame + junk), model.apply(pattern, frame))
    assert not model.operator.apply(junk).any()


@pytest.mark.parametrize(
    ("kind", "noise"), [(CsSense, "auto"), (SparseSense, "white"), (SparseMri, "auto")]
)
def test_defaults_ignore_the_scale_and_a_dead_channel(kind, noise):
    results = []
    for scale in (1e-9, 1e9):
        full, images, _ = full_scan(coils=6, gains=scale * (np.arange(6) != 2)[:, None, None])
        model = kind(noise=noise).fit(undersampled(kind, full))
        results.append(np.abs(image_of(model)) / scale)
    assert_close(results[0], results[1], 1e-3)
    reference = np.linalg.norm(to_images(full.frame(0)), axis=1) / scale
    assert magnitude_error(results[0], reference * (images > 0)) < 0.15


def test_each_frame_is_solved_by_itself_in_its_own_precision():
    full, _, maps = full_scan(frames=3)
    model = fit(CsSense, undersampled(CsSense, full), maps, iterations=16)
    pattern, frames = next(model.scan.blocks())
    together, alone = model.apply(pattern, frames), model.apply(pattern, frames[2:].astype(complex))
    assert (together.dtype, alone.dtype) == (np.complex64, np.complex128)
    assert_close(together[2:], alone, 1e-5)


@pytest.mark.parametrize(
    ("options", "factors"),
    [
        (RANDOM, (4, 1)),
        (RANDOM | {"regular_factor": 2}, (2, 2)),
        ({}, (1, 4)),
        ({"keep_calibration": True}, (1, 4)),
    ],
)
def test_the_two_factors_are_read_from_the_lines(options, factors):
    full, _, maps = full_scan(64, 8)
    fitted = fit(CsSense, full.accelerated(4, 12, **options), maps, iterations=8).fitted
    assert (fitted["random_factor"], fitted["regular_factor"]) == factors


def test_only_a_solver_that_stops_short_says_so():
    full, _, maps = full_scan()
    for iterations in (8, None):
        model = fit(SparseSense, full.accelerated(2), maps, iterations=iterations)
        assert any("did not converge" in each for each in model.warnings) == (iterations == 8)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (SparseMri, {}, "regular 3-fold.*sparse-sense"),
        (SparseMri, {"keep_calibration": True}, "regular 3-fold"),
        (SparseMri, RANDOM | {"regular_factor": 2}, "regular 2-fold"),
        (SparseMri, RANDOM | {"readout_acceleration": 2}, "regular 2-fold"),
        (CsSense, {"readout_acceleration": 2}, "whole lines"),
        (CsSense, RANDOM | {"acceleration": 6, "regular_factor": 5}, "factor of 5.*sparse-sense"),
    ],
)
def test_unusable_sampling_is_refused(kind, options, message):
    scan = full_scan(64)[0].accelerated(**{"acceleration": 3, "calibration_lines": 12} | options)
    with pytest.raises(InputError, match=message):
        kind().fit(scan)


@pytest.mark.parametrize(
    "settings",
    [{"penalty": "l2"}, {"weight": 0}, {"weight": np.nan}, {"iterations": 0}, {"iterations": 9.5}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        CsSense(**settings)


@pytest.mark.parametrize(("penalty", "has_mask"), [("tv", False), ("wavelet", True)])
def test_the_papers_rule_leaves_a_residual_as_large_as_the_noise(penalty, has_mask):
    full, _, maps = full_scan()
    scan = masked(full) if has_mask else undersampled(SparseSense, full)
    model = fit(SparseSense, scan, maps, penalty=penalty, weight_rule="residual")
    pattern = scan.patterns[0]
    residual = to_kspace(maps * image_of(model)[:, None])[:, :, pattern.indices] - scan.frame(0)
    held = np.broadcast_to(True if pattern.mask is None else pattern.mask, residual.shape)
    assert np.mean(np.abs(residual[held]) ** 2) == pytest.approx(SIGMA**2, rel=0.03)
    assert model.fitted["weight"] > 0.2


def test_the_rule_of_cs_sense_holds_for_each_coils_aliased_image():
    full, _, maps = full_scan()
    scan = full.accelerated(2)
    model = fit(CsSense, scan, maps, penalty="identity", weight_rule="residual")
    # With all lines of the lattice, the recovery is a soft threshold of the aliased images.
    sizes = np.abs(to_images(scan.frame(0))) / SIGMA
    assert np.mean(sizes.clip(0, model.fitted["weight"]) ** 2) == pytest.approx(1, rel=0.05)


def test_the_rule_gives_way_where_the_data_do_not_fit_the_maps():
    full, _, maps = full_scan()
    model = fit(SparseSense, full, maps[:, ::-1], weight_rule="residual", iterations=16)
    assert model.fitted["weight"] == 0.2
    assert any("No weight leaves" in each for each in model.warnings)


def real_errors(path, axes, kinds, **options):
    full = recon.read(path, axes=axes)
    kspace, scan = full.frame(0)[0], full.accelerated(4, **options)
    reference = np.linalg.norm(to_images(kspace), axis=0)
    errors = [magnitude_error(image_of(kind().fit(scan))[0], reference) for kind in kinds]
    return errors, kspace, scan.patterns[0].lines, reference


@pytest.mark.parametrize(
    ("name", "axes", "sense"),
    [("brain_16ch.mat", "y,x,coil", 0.0218), ("brain_8ch.cfl", None, 0.247)],
)
def test_errors_are_within_a_quarter_of_the_reference_sense(scanner_data, name, axes, sense):
    assert max(real_errors(scanner_data / name, axes, [CsSense, SparseSense])[0]) <= 1.25 * sense


# The weights are BART's best in benchmarks/peers_sparse.py.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "axes", "options", "weight", "sense"),
    [
        ("brain_16ch.mat", "y,x,coil", {}, 2, 0.0218),
        ("brain_16ch.mat", "y,x,coil", RANDOM, 0.0005, np.inf),
        ("brain_8ch.cfl", None, {}, 0.2, 0.247),
        ("brain_8ch.cfl", None, RANDOM, 0.003, np.inf),
    ],
)
def test_sparse_sense_is_within_a_tenth_of_bart(
    scanner_data, peer, tmp_path, name, axes, options, weight, sense
):
    (ours,), kspace, lines, reference = real_errors(
        scanner_data / name, axes, [SparseSense], **options
    )
    coils, rows, columns = kspace.shape
    held = np.isin(np.arange(rows), lines)[:, None]
    for stem, values in (("full", kspace), ("k", kspace * held)):
        (tmp_path / f"{stem}.hdr").write_text(f"# Dimensions\n{columns} {rows} 1 {coils}\n")
        values.tofile(tmp_path / f"{stem}.cfl")
    for command in ("ecalib -m1 -r24 full maps", f"pics -S -l1 -r{weight} -i100 k maps image"):
        arguments = [peer("bart"), *command.split()]
        subprocess.run(arguments, cwd=tmp_path, check=True, capture_output=True)
    theirs = np.fromfile(tmp_path / "image.cfl", np.complex64).reshape(rows, columns)
    assert ours <= min(1.1 * magnitude_error(theirs, reference), 1.25 * sense)
