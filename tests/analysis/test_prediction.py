"""Predicted against observed statistics, from the written files alone."""

import json

import nibabel as nib
import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("no_pictures")

FRAMES = 400
PARTS = {
    "rr": (np.real, np.real),
    "ii": (np.imag, np.imag),
    "ri": (np.real, np.imag),
    "ir": (np.imag, np.real),
    "mag": (np.abs, np.abs),
    "mag2": (lambda z: np.abs(z) ** 2,) * 2,
}
# Options of `simulate`, then of `audit`.
RUNS = {
    "plain": ("--matrix 32,36 --accelerate 3", ""),
    "everything": (
        "--matrix 25,35 --slices 2 --accelerate 3 --oversampling 2 --partial-fourier 0.8",
        "--fwhm 9 --set filter=tukey --set assumed_noise=white --set tikhonov=0.002",
    ),
    "low snr": ("--matrix 32 --accelerate 2 --snr 3 --coils 4", "--maps {truth}"),
}


def load(folder, suffix):
    return nib.load(folder / f"run_{suffix}.nii.gz").get_fdata()


def series_in(folder):
    return load(folder, "part-mag_bold") * np.exp(1j * load(folder, "part-phase_bold"))


def std_mismatch(folder):
    """The mean and the spread of the z scores of observed against predicted standard deviations."""
    predicted = load(folder, "desc-thermal_std")
    observed = load(folder, "part-mag_bold").std(axis=-1, ddof=1)
    scores = (observed[predicted > 0] / predicted[predicted > 0] - 1) * np.sqrt(2 * (FRAMES - 1))
    return scores.mean(), scores.std()


def assert_std_agrees(folder):
    # A mean of 0.3 is a bias of 1%. The noise scan's own sampling error is 0.3%.
    assert std_mismatch(folder) == pytest.approx((0, 1), abs=0.3)


@pytest.fixture(scope="module", params=RUNS)
def folder(request, cli, tmp_path_factory):
    folder, (simulation, audit) = tmp_path_factory.mktemp("run"), RUNS[request.param]
    cli(
        "simulate",
        "-o",
        folder / "run.h5",
        "--frames",
        FRAMES,
        "--networks",
        0,
        *simulation.split(),
    )
    options = [each.format(truth=folder / "run_truth.npz") for each in audit.split()]
    cli("audit", folder / "run.h5", "-o", folder, "--seed-voxel", "14,11,0", *options)
    return folder


def test_standard_deviation(folder):
    assert_std_agrees(folder)


@pytest.mark.parametrize("kind", PARTS)
def test_seed_maps(folder, kind):
    reconstructed = load(folder, "desc-thermal_std") > 0
    series, (of_seed, of_voxel) = series_in(folder), PARTS[kind]
    observed = np.corrcoef(of_seed(series[14, 11, 0]), of_voxel(series[reconstructed]))[0, 1:]
    induced, written = (
        load(folder, f"seed-1_stat-{kind}_desc-{each}_corr")[reconstructed]
        for each in ("induced", "observed")
    )
    np.testing.assert_allclose(written, observed, atol=1e-4)
    others = induced < 0.9999
    scores = (np.arctanh(observed[others]) - np.arctanh(induced[others])) * np.sqrt(FRAMES - 3)
    assert scores.std() == pytest.approx(1, abs=0.2)
    assert np.abs(scores).max() < 5


def test_strongest_correlation_against_the_series(folder):
    series, mask = series_in(folder), load(folder, "mask") > 0
    distance = json.loads((folder / "run_summary.json").read_text())["figures"][
        "distant_from_voxels"
    ]
    centred = (series - series.mean(axis=-1, keepdims=True)).swapaxes(1, 2)
    unit = centred / np.linalg.norm(centred, axis=-1, keepdims=True).clip(1e-30)
    rows = np.arange(series.shape[1])
    apart = np.abs(rows - rows[:, None])
    distant = np.minimum(apart, len(rows) - apart) >= distance
    observed = (np.abs(unit @ unit.conj().mT) * distant).max(axis=-1).swapaxes(1, 2)
    predicted = load(folder, "desc-strongest_corr")
    # Sampling alone gives a largest modulus of about 0.1, so only clear ones can be compared.
    clear = mask & (predicted > 0.25)
    assert clear.sum() > 50
    assert np.abs(observed - predicted)[clear].max() < 4 / np.sqrt(FRAMES)
    assert (observed - predicted)[clear].mean() == pytest.approx(0, abs=0.015)


def test_every_kind_of_seed_map_is_told_from_its_wrong_twins(cli, tmp_path):
    """With maps of random phase, all four parts of the alias correlation are far from zero."""
    cli("simulate", "-o", tmp_path / "run.h5", "--frames", FRAMES, "--networks", 0, "--matrix", 24)
    with np.load(tmp_path / "run_truth.npz") as truth:
        phase = np.exp(1j * np.pi / 4 * np.arange(24)[:, None] / 8)
        np.save(tmp_path / "maps.npy", truth["sensitivities"] * phase)
    maps = ["--maps", tmp_path / "maps.npy", "--maps-axes", "coil,y,x"]
    cli("audit", tmp_path / "run.h5", "-o", tmp_path, "--seed-voxel", "12,12,0", *maps)
    for kind in PARTS:
        induced, observed = (
            load(tmp_path, f"seed-1_stat-{kind}_desc-{each}_corr")[12, [4, 20], 0]
            for each in ("induced", "observed")
        )
        assert np.abs(induced).max() > 5 / np.sqrt(FRAMES)
        np.testing.assert_allclose(observed, induced, atol=3.5 / np.sqrt(FRAMES))


@pytest.mark.parametrize("factor", [2, 0.5])
def test_a_noise_scale_that_is_wrong_by_root_two_fails(cli, tmp_path, factor):
    cli("simulate", "-o", tmp_path / "run.h5", "--frames", FRAMES, "--networks", 0, "--matrix", 24)
    with np.load(tmp_path / "run_truth.npz") as truth:
        np.save(tmp_path / "wrong.npy", factor * truth["noise_covariance"])
    result = cli("audit", tmp_path / "run.h5", "-o", tmp_path, "--noise", tmp_path / "wrong.npy")
    assert "times as much as its predicted thermal noise" in result.stderr
    with pytest.raises(AssertionError):
        assert_std_agrees(tmp_path)
