"""Reversal, regridding and the ghost, against the simulator's own forward model."""

from dataclasses import replace

import numpy as np
import pytest

import ammust as am
import recon
from recon.data.acquisition import EchoTrain, Navigators
from recon.data.geometry import Geometry
from recon.data.sampling import Grid, Pattern
from tests.recon.echo_trains import changed, simulated, true_lines, without_navigators
from tests.support import assert_close, relative_error, small_head, to_images, to_kspace


@pytest.fixture(scope="module")
def drifting(tmp_path_factory):
    path, run = simulated(tmp_path_factory.mktemp("epi"), slices=2, frames=3, ghost_drift=0.3)
    return recon.read(path).raw, run


@pytest.mark.parametrize(
    "settings", [{"matrix": (21, 22)}, {"ramp_sampling": False}, {"shots": 3, "ghost": -1.4}]
)
def test_corrected_lines_are_the_cartesian_ones(tmp_path, settings):
    path, run = simulated(tmp_path, **settings)
    scan = recon.read(path)
    assert not scan.patterns[0].reversed_lines
    assert relative_error(scan.frame(1), true_lines(run)) < 1e-3


def test_navigators_follow_each_slice_and_frame(drifting):
    raw, run = drifting

    def error(**settings):
        return relative_error(
            recon.Corrections(**settings).applied_to(raw).frame(2), true_lines(run)
        )

    assert max(error(), error(ghost="data") / 20) < 1e-3
    assert min(error(ghost="mean-navigators"), error(ghost="none"), error(regrid=False)) > 0.05


def test_an_epi_reference_is_corrected_too(drifting):
    raw, run = drifting
    calibration = recon.Corrections().applied_to(raw).calibration
    expected = to_kspace(run.sensitivities * run.object[:, np.newaxis])[:, :, calibration.lines]
    assert relative_error(calibration.kspace, expected) < 1e-3


def array_scan(kspace, reversed_lines=(), **fields):
    coils, rows, columns = kspace.shape
    samples = kspace.astype(np.complex64)[np.newaxis, np.newaxis]
    pattern = Pattern(tuple(range(rows)), tuple(reversed_lines))
    grid = Grid(rows, columns, rows, columns, 0, columns)
    return recon.Scan(
        "array", "array", grid, coils, 1, (pattern,), lambda _, at: samples[..., at, :], **fields
    )


@pytest.mark.parametrize("ghost", ["navigators", "data"])
def test_polarities_centred_on_the_same_sample_are_one_sample_apart(ghost):
    image, maps = small_head()
    forward = to_kspace(maps * image)
    backward = np.roll(forward[..., ::-1], 1, axis=-1)
    lines = np.where(np.arange(32)[:, np.newaxis] % 2, backward, forward)
    echoes = np.stack([backward[:, 16], forward[:, 16]], axis=1)[np.newaxis, np.newaxis]
    train = EchoTrain(navigators=Navigators(lambda _: echoes, (True, False), (0, 0)))
    scan = recon.Corrections(ghost=ghost).applied_to(
        array_scan(lines, range(1, 32, 2), echo_train=train)
    )
    assert abs(scan.preparation.record()["ghost_shift_samples"][0]) == pytest.approx(1, abs=0.01)
    assert relative_error(np.abs(to_images(scan.frame(0)[0])), np.abs(maps * image)) < 0.01


def test_shots_take_their_phases_from_their_navigators_or_their_lines(tmp_path):
    path, run = simulated(tmp_path, shots=2, acceleration=1, frames=1)
    raw, turns = recon.read(path).raw, np.exp([0, 0.7j])
    train, own = raw.echo_train, raw.echo_train.navigators
    turned = replace(own, load=lambda frames: own.load(frames) * turns[list(own.shots), None])
    raw = changed(raw, lambda data, _, lines: data * turns[train.shots[lines], None])
    raw = replace(raw, echo_train=replace(train, navigators=turned))
    for each, tolerance in ((raw, 1e-3), (without_navigators(raw), 0.02)):
        scan = recon.Corrections().applied_to(each)
        assert relative_error(scan.frame(0), true_lines(run)) < tolerance


@pytest.mark.parametrize(
    "settings",
    [
        {"acceleration": 1, "ghost": 1.4},
        {"acceleration": 2, "reference": "gre"},
        {"multiband": 2, "slices": 2, "slice_thickness": 40, "coils": 12},
    ],
)
def test_the_data_give_the_ghost_without_navigators(tmp_path, settings):
    path, run = simulated(tmp_path, matrix=(48, 48), navigators=0, snr=200, frames=1, **settings)
    raw = recon.read(path).raw
    for each in (raw, replace(raw, reference=None, load_calibration=None)):
        scan = recon.Corrections().applied_to(each)
        if each.multiband and not each.reference:
            assert any("say little about the ghost" in text for text in scan.warnings)
            continue
        fitted = scan.preparation.record()
        assert fitted["ghost"] == "data"
        assert_close(fitted["ghost_phase_rad"], -run.ghosts, 0.05)
        assert_close(fitted["ghost_shift_samples"], -run.ghosts * 3 / np.pi, 0.05)


def test_a_reference_tells_the_image_from_its_ghost(tmp_path):
    path, run = simulated(tmp_path, navigators=0, reference="gre", matrix=(32, 32))
    raw = recon.read(path).raw
    backwards = raw.patterns[0].reversed_lines
    raw = changed(raw, lambda data, _, at: data * np.where(np.isin(at, backwards), -1, 1)[:, None])
    frame = recon.Corrections().applied_to(raw).frame(0)
    overlap = abs(np.vdot(frame, true_lines(run))) / np.linalg.norm(frame) ** 2
    assert overlap > 0.999


def test_a_slice_without_signal_takes_the_ghost_of_the_others(drifting):
    raw, run = drifting
    own, rng = raw.echo_train.navigators, np.random.default_rng(0)

    def load(frames):
        lines = own.load(frames)
        lines[:, 1] = rng.normal(size=lines[:, 1].shape)
        return lines

    train = replace(raw.echo_train, navigators=replace(own, load=load))
    scan = recon.Corrections().applied_to(replace(raw, echo_train=train))
    assert scan.preparation.record()["ghost_phase_rad"] == pytest.approx(
        [-run.ghosts[0] - 0.15] * 2, abs=0.01
    )
    assert any("weak navigators" in each for each in scan.assumptions)


@pytest.mark.parametrize(("shape", "voxel"), [((16, 12), 2), ((64, 48), 0.5), ((40, 24), 1)])
def test_a_reference_of_another_matrix_or_field_of_view_calibrates(shape, voxel):
    def blob(rows, columns, size):
        y, x = (size * (np.arange(n) - n // 2) for n in (rows, columns))
        return to_kspace(np.exp(-((y[:, None] - 2) ** 2 + (x + 1) ** 2) / 18))[np.newaxis]

    reference = array_scan(blob(*shape, voxel), geometry=Geometry((voxel, voxel, 1)))
    run = array_scan(blob(32, 24, 1), reference=reference, geometry=Geometry((1, 1, 1)))
    calibration = recon.Corrections().applied_to(run).calibration
    found, expected = calibration.kspace[0], blob(32, 24, 1)[:, calibration.lines]
    assert len(calibration.lines) == min(32, shape[0])
    assert_close(found / np.linalg.norm(found), expected / np.linalg.norm(expected), 1e-3)


def test_corrected_lines_can_be_undersampled(tmp_path):
    path, run = simulated(tmp_path, acceleration=1)
    scan = recon.read(path, accelerate=3, calibration_lines=12)
    model = recon.Sense(sensitivities=run.sensitivities).fit(scan)
    raw = scan.raw.load([0], scan.patterns[0].indices)[0]
    assert relative_error(model.reconstruct(scan)[0], run.object) < 1e-3
    assert relative_error(model.operator.apply(raw), run.object) < 1e-3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ghost": "entropy"}, "`ghost` is one of"),
        ({"ghost": "navigators"}, "no navigators of both polarities"),
        ({"partial_fourier": "pocs"}, "zero-fill or homodyne"),
        ({"virtual_coils": 1}, "from 2 to 6"),
        ({"virtual_coils": 7}, "from 2 to 6"),
        ({"field_map": np.zeros((3, 3))}, "on the image's grid"),
        ({"t2star_map": np.full((2, 24, 24), 40)}, "not in ms"),
    ],
)
def test_settings_that_do_not_fit_are_refused(drifting, settings, message):
    with pytest.raises(am.InputError, match=message):
        recon.Corrections(**settings).applied_to(without_navigators(drifting[0]))


def test_corrections_of_epi_are_refused_for_other_scans():
    scan = array_scan(np.ones((2, 8, 8)))
    assert recon.Corrections().applied_to(scan) is scan
    with pytest.raises(am.InputError, match="no Nyquist ghost"):
        recon.Corrections(ghost="data").applied_to(scan)
    with pytest.raises(am.InputError, match="echo train"):
        recon.Corrections(field_map=np.zeros((8, 8))).applied_to(scan)


@pytest.mark.parametrize("drift", [False, True])
def test_samples_that_are_not_finite_are_reported(drifting, drift):
    raw = changed(
        drifting[0],
        lambda data, frames, _: (
            data + np.where(np.equal(frames, 1), np.inf, 0).reshape(-1, 1, 1, 1, 1)
        ),
    )
    with pytest.raises(am.InputError, match="in frame 1"):
        recon.Corrections(drift=drift).applied_to(raw).kspace()
