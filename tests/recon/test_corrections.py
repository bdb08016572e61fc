"""Compression, drift, homodyne and the adjusted encoding, and the chain that they make."""

from dataclasses import replace

import numpy as np
import pytest

import ammust as am
import recon
from recon.data.acquisition import EchoTrain
from recon.methods.registry import METHODS
from tests.recon.echo_trains import simulated, true_lines
from tests.support import assert_close, relative_error, small_head, to_kspace


def test_the_whole_chain_is_what_ran_and_equals_the_dense_product(tmp_path):
    settings = {"matrix": (8, 12), "slices": 2, "coils": 4, "partial_fourier": 0.75, "snr": 50}
    path, run = simulated(tmp_path, **settings)
    corrections = recon.Corrections(
        ghost="mean-navigators",
        virtual_coils=3,
        partial_fourier="homodyne",
        field_map=np.random.default_rng(0).normal(0, 200, (2, 12, 8)),
    )
    scan = recon.read(path, corrections=corrections)
    model = recon.Sense(sensitivities=run.sensitivities).fit(scan)
    chain, noise = model.operator, model.noise.covariance
    names = [step.name for step in chain.steps]
    assert names[:2] + names[-2:] == [
        "CoilCompression",
        "ReadoutCorrection",
        "FieldAdjustment",
        "Homodyne",
    ]
    assert_close(chain.apply(scan.raw.kspace().values), model.reconstruct(scan).values, 1e-5)
    matrix = chain.to_sparse().toarray()
    expected = matrix @ (noise.to_sparse(chain.input_space) @ matrix.T)
    result, variances = (
        am.propagate(chain, noise),
        chain.output_space.from_vector(np.diag(expected)),
    )
    assert result.variance().attrs["obtained"] == "exact"
    assert_close(result.dense(), expected, 1e-6)
    assert_close(result.variance("real") + 1j * result.variance("imag"), variances, 1e-6)


@pytest.fixture(scope="module")
def many_coils(tmp_path_factory):
    settings = {"coils": 32, "slices": 2, "slice_thickness": 30, "frames": 1, "snr": 300}
    return simulated(tmp_path_factory.mktemp("coils"), **settings)


def test_virtual_coils_have_white_noise_and_take_physical_maps_and_noise(many_coils):
    path, run = many_coils
    stds = []
    for count in (None, 32, 12):
        scan = recon.read(path, corrections=recon.Corrections(virtual_coils=count, noise=run.noise))
        given = {"noise": run.noise, "assumed_noise": run.noise, "sensitivities": run.sensitivities}
        model = recon.Sense(**given).fit(scan)
        assert relative_error(model.reconstruct(scan)[0], run.object) < 0.01
        stds.append(np.sqrt(am.propagate(model.operator, model.noise.covariance).variance().values))
    weighting = model.noise.weighting.matrix
    assert_close(weighting, weighting[0, 0] * np.eye(12), 1e-9)
    assert_close(stds[1], stds[0], 1e-4)
    assert 1 < np.mean((stds[2] / stds[0])[run.object != 0]) < 1.05


def test_a_model_refuses_other_virtual_coils(many_coils):
    own, other = (
        recon.read(many_coils[0], corrections=recon.Corrections(virtual_coils=4, noise=noise))
        for noise in ("auto", "white")
    )
    with pytest.raises(am.InputError, match="virtual coils"):
        recon.Sense(sensitivities="rss").fit(own).reconstruct(other)


def test_drift_is_removed_whichever_lines_are_read(tmp_path):
    path, run = simulated(tmp_path, phase_drift=2.0, frames=3, shots=2)
    held = recon.read(path, corrections=recon.Corrections(drift=True))
    assert relative_error(recon.read(path).frame(2), true_lines(run)) > 1
    assert relative_error(held.frame(2), true_lines(run)) < 1e-3
    assert_close(held.load([2], run.lines[:1])[0], held.frame(2)[:, :, :1], 1e-6)


@pytest.mark.parametrize("missing", [slice(0, 12), slice(21, 32)])
def test_homodyne_restores_an_image_of_smooth_phase(missing):
    image, maps = small_head()
    kspace = to_kspace(maps * image * np.exp(1j * np.linspace(-1, 1, 24)))
    kspace[:, missing] = 0
    errors = []
    for choice in ("zero-fill", "homodyne"):
        corrections = recon.Corrections(partial_fourier=choice)
        scan = recon.read(kspace, axes="coil,y,x", domain="kspace", corrections=corrections)
        model = recon.Sense(sensitivities=maps, noise="white").fit(scan)
        errors.append(relative_error(np.abs(model.reconstruct(scan).values), image))
    assert errors[1] < errors[0] / 4
    variance, pseudo = am.propagate(model.operator, model.noise.covariance).entries({})
    assert_close(np.abs(pseudo), variance.real, 1e-6)


def test_homodyne_is_left_out_without_partial_fourier():
    corrections = recon.Corrections(partial_fourier="homodyne")
    image, maps = small_head()
    scan = recon.read(to_kspace(maps * image), axes="coil,y,x", corrections=corrections)
    assert any("no partial Fourier" in each for each in scan.warnings)
    assert recon.Sense(sensitivities=maps).fit(scan).finished(scan.patterns[0]) is None


@pytest.mark.parametrize(("step", "shots", "gain"), [(1, 1, 4), (1, 2, 4), (2, 1, 2.5)])
def test_the_maps_undo_distortion_and_decay(step, shots, gain):
    """Unfolding comes first, so with acceleration the ringing of a sharp edge stays aliased."""
    image, maps = small_head(48, 24)
    y, spacing = np.arange(48) - 24, 5e-4 * step * shots
    field = np.broadcast_to(60 * np.cos(y / 16)[:, None], image.shape)
    t2star = np.broadcast_to(np.linspace(0.012, 0.03, 24), image.shape)
    # The signal equation, summed directly. A field of 60 Hz moves the middle by 1.4 rows.
    evolution = np.exp(-(1 / t2star + 2j * np.pi * field) * 5e-4 * y[:, None, None])
    rows = np.exp(-2j * np.pi * np.outer(y, y) / 48)[..., None] * evolution / np.sqrt(48)
    profiles = np.einsum("kyx,cyx->ckx", rows, maps * image)
    kspace = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(profiles, -1), norm="ortho"), -1)
    raw = recon.read(kspace, axes="coil,y,x", domain="kspace", accelerate=step)
    train = EchoTrain(shots=np.arange(48) % shots, echo_spacing=spacing)
    raw = replace(raw, echo_train=train)

    def error(**given):
        scan = recon.Corrections(**given).applied_to(raw)
        model = recon.Sense(sensitivities=maps, noise="white").fit(scan)
        return relative_error(np.abs(model.reconstruct(scan).values), image)

    both = error(field_map=field, t2star_map=t2star)
    assert both < error() / gain
    assert both < error(field_map=field) < error() < error(field_map=-field)


@pytest.fixture(scope="module")
def for_every_method(tmp_path_factory):
    path, run = simulated(tmp_path_factory.mktemp("methods"), acceleration=1, snr=300, frames=1)
    return path, np.abs(run.object)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_every_method_reconstructs_compressed_epi(for_every_method, name):
    path, truth = for_every_method
    method, corrections = METHODS[name](), recon.Corrections(virtual_coils=5)
    scan = recon.read(path, corrections=corrections, accelerate=2)
    try:
        method.check(scan)
    except am.InputError:
        scan = recon.read(path, corrections=corrections)
    model = method.fit(scan)
    image = np.abs(model.reconstruct(scan).values[0])
    assert (image[truth == 0] ** 2).sum() < 0.01 * (image**2).sum()
    assert model.operator.input_space == scan.raw.frame_space(scan.patterns[0])
