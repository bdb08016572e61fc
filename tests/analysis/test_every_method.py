"""Each method's predicted maps against its own series, on a simulated run without networks."""

from functools import cache

import numpy as np
import pytest

import analysis
import recon
from analysis.output.model_file import read_model, write_model
from recon.methods.registry import METHODS

FRAMES = REPLICAS = 100
REGULAR, FULL = {"acceleration": 2}, {"acceleration": 1}
VARIABLE = {"acceleration": 2, "sampling": "variable-density"}
CASES = {
    "sense": (recon.Sense(), REGULAR),
    "tikhonov-sense": (recon.TikhonovSense(), REGULAR),
    "iterative-sense": (recon.IterativeSense(), VARIABLE),
    "ml-sense": (recon.MlSense(), REGULAR),
    "grappa": (recon.Grappa(), REGULAR),
    "slice-grappa": (recon.SliceGrappa(), REGULAR),
    "cs-sense": (recon.CsSense(), VARIABLE | {"acceleration": 3, "regular_factor": 2}),
    "sparse-sense": (recon.SparseSense(), VARIABLE),
    "sparse-mri": (recon.SparseMri(), VARIABLE),
    "nlinv": (recon.Nlinv(), REGULAR),
    "nlinv, every frame": (recon.Nlinv(coils="every-frame"), REGULAR),
    "ml-sense II": (recon.MlSense(algorithm=2), REGULAR),
    "sos": (recon.SumOfSquares(), FULL),
    "optimal-combine": (recon.OptimalCombination(), FULL),
    "svd": (recon.LocalSvd(), FULL),
    "ml-combine": (recon.MlCombination(), FULL),
    "ls-combine": (recon.LsCombination(), FULL),
}
# Each of its frames and replicas takes some 200 iterations.
LONG = {"nlinv, every frame"}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    @cache
    def scan(**sampling):
        path = tmp_path_factory.mktemp("run") / "run.h5"
        size = {"matrix": (24, 32), "coils": 4, "frames": FRAMES, "networks": 0, "snr": 30}
        recon.simulate(path, recon.Simulation(**size, **sampling))
        return recon.read(path)

    return scan


def test_every_method_has_a_case():
    assert {method.name for method, _ in CASES.values()} == set(METHODS)


@pytest.mark.parametrize(
    "case", [pytest.param(each, marks=[pytest.mark.slow] * (each in LONG)) for each in CASES]
)
def test_predictions_agree_with_the_series(simulated, case, tmp_path):
    method, sampling = CASES[case]
    scan = simulated(**sampling)
    model = method.fit(scan)
    audit = analysis.audit(scan, model, replicas=REPLICAS)
    mask, seed = audit.mask.values, audit.seed((10, 10, 0))
    assert audit.summary["figures"]["observed_over_predicted_std"] == pytest.approx(1, abs=0.1)
    assert (audit.summary["linearisation"] is None) == model.is_linear
    assert 0.3 < seed.leakage.values[0, 10, 10] < 1.3
    run = audit._results.run.propagated
    write_model(tmp_path / "model.nc", run.noisy, run.sampled_noise)
    stored, _ = read_model(tmp_path / "model.nc", lambda *_: run.series)
    stored = analysis.SeedMaps(stored, seed.voxel, None)
    assert np.abs(stored.induced["mag"] - seed.induced["mag"]).max() < 4.5 / np.sqrt(REPLICAS)
    for kind, induced in seed.induced.items():
        others = mask & (np.abs(induced.values) < 0.999) & (seed.observed[kind].values != 0)
        if not others.any():
            # A method that gives magnitudes has no imaginary part.
            assert "i" in kind and not audit.mean.values.imag.any()
            continue
        error = np.sqrt(
            1 / (FRAMES - 3) + (induced.attrs["obtained"] == "sampled") / (REPLICAS - 3)
        )
        scores = (
            np.arctanh(seed.observed[kind].values[others]) - np.arctanh(induced.values[others])
        ) / error
        assert scores.std() < 1.25, kind
        assert np.abs(scores).max() < 4.5, kind
