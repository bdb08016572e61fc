import numpy as np
import pytest

import recon
from recon.simulation.coils import loop_field
from tests.support import assert_close


def test_field_on_the_axis_of_a_loop():
    normal, distances = np.array([0.6, 0.8, 0]), np.array([0.0, 20, 100])
    field = loop_field(distances[:, None] * normal, np.zeros(3), normal, 50)
    assert_close(field, (2 * np.pi * 50**2 / (50**2 + distances**2) ** 1.5)[:, None] * normal)


@pytest.mark.parametrize("phantom", ["brain", "shepp-logan"])
def test_a_run_without_noise_reconstructs_to_its_saved_truth(tmp_path, phantom):
    settings = recon.Simulation(
        phantom=phantom, matrix=(30, 33), slices=2, frames=5, oversampling=2, snr=np.inf
    )
    truth_file = recon.simulate(tmp_path / "run.h5", settings)
    scan = recon.read(tmp_path / "run.h5")
    series = recon.Sense(sensitivities=truth_file).fit(scan).reconstruct(scan)
    with np.load(truth_file) as truth:
        expected = np.tile(truth["object"], (5, 1, 1, 1))
        for label, network in enumerate(truth["region_network"], 1):
            assert (truth["regions"] == label).any()
            expected[:, truth["regions"] == label] *= 1 + 0.02 * truth["time_courses"][:, [network]]
        assert_close(series.values, expected, 1e-4)
        assert_close(series.attrs["affine"], truth["affine"], 1e-6)
