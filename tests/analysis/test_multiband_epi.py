"""Multiband 4, R = 2, ramp sampling, a ghost and partial Fourier: from the file to the audit."""

import json
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy.stats import norm

import recon

pytestmark = pytest.mark.usefixtures("no_pictures")
PROTOCOL = {"multiband": 4, "acceleration": 2, "epi": True, "partial_fourier": 0.75, "networks": 0}
SIZES = {
    "small": {"matrix": (16, 24), "slices": 4, "slice_thickness": 36, "coils": 16, "frames": 100},
    "large": {"matrix": (32, 40), "slices": 8, "slice_thickness": 18, "coils": 20, "frames": 300},
}
SEEDS_MM = ("-30,20,-18", "25,-35,18", "0,0,45")
CASES = [
    ("small", "sense", "zero-fill"),
    ("small", "slice-grappa", "homodyne"),
    *(
        pytest.param("large", method, filling, marks=pytest.mark.slow)
        for method in ("sense", "slice-grappa")
        for filling in ("zero-fill", "homodyne")
    ),
]


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    @cache
    def path_of(size):
        path = tmp_path_factory.mktemp(size) / "run.h5"
        recon.simulate(path, recon.Simulation(**PROTOCOL, **SIZES[size], snr=200))
        return path

    return path_of


@pytest.mark.parametrize(("size", "method", "filling"), CASES)
def test_predictions_agree_with_the_written_series(cli, simulated, tmp_path, size, method, filling):
    seeds = [word for seed in SEEDS_MM for word in ("--seed-mm", seed)]
    options = ("--method", method, "--partial-fourier", filling, *seeds)
    cli("audit", simulated(size), "-o", tmp_path, *options)

    def load(name):
        return nib.load(tmp_path / f"run_{name}.nii.gz").get_fdata()

    assert not list(tmp_path.glob("*_se.nii.gz")), "the maps were sampled"
    series, predicted = load("part-mag_bold"), load("desc-thermal_std")
    frames, mask = series.shape[-1], load("mask") > 0
    ratios = series.std(axis=-1, ddof=1)[mask] / predicted[mask]
    assert ratios.mean() == pytest.approx(1, abs=0.015)
    assert ratios.std() < 1.15 / np.sqrt(2 * frames)

    centred = series - series.mean(axis=-1, keepdims=True)
    across = []
    for number in range(1, len(SEEDS_MM) + 1):
        voxel = tuple(json.loads((tmp_path / f"run_seed-{number}.json").read_text())["voxel"])
        others = mask.copy()
        others[voxel] = False
        courses, induced = (
            centred[others],
            load(f"seed-{number}_stat-mag_desc-induced_corr")[others],
        )
        observed = courses @ centred[voxel] / np.linalg.norm(courses, axis=1)
        observed /= np.linalg.norm(centred[voxel])
        scores = (np.arctanh(observed) - np.arctanh(induced)) * np.sqrt(frames - 3)
        assert scores.std() < 1.15
        # Chance takes one map in a thousand beyond this.
        assert np.abs(scores).max() < norm.isf(0.001 / 2 / len(scores))
        elsewhere = np.nonzero(others)[2] != voxel[2]
        across.append(np.stack([induced[elsewhere], observed[elsewhere]]))

    # Between slices the prediction must explain what is seen, and be large enough to show that.
    induced, observed = np.concatenate(across, axis=1)
    error = 1 / np.sqrt(frames * (induced @ induced))
    assert error < 0.1
    assert observed @ induced / (induced @ induced) == pytest.approx(1, abs=3 * error)
