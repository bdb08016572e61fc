"""Methods defined outside the package, through its public names alone, get the whole audit."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse

import ammust as am
import analysis
import recon
from tests.support import assert_close

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "run.h5"
    recon.simulate(path, recon.Simulation(matrix=(40, 36), frames=200, networks=0))
    return recon.read(path)


class FirstCoil(am.Operator):
    def __init__(self, space):
        super().__init__(space, space.without("coil"))

    def _apply(self, data):
        return data[:, :, 0]

    def _apply_transpose(self, data):
        result = np.zeros((len(data), *self.input_space.shape), data.dtype)
        result[:, :, 0] = data
        return result


class FirstCoilModel(recon.Model):
    def linearise(self, pattern, frame=None):
        fill = am.ZeroFill(self.scan.frame_space(pattern), "ky", self.scan.grid.rows, pattern.lines)
        transform = am.InverseFourier(fill.output_space)
        return FirstCoil(transform.output_space) @ transform @ fill


@dataclass(frozen=True, kw_only=True)
class FirstCoilMethod(recon.Method):
    def fit(self, scan):
        return FirstCoilModel(self, scan, recon.estimate_noise(scan, self.noise))


def test_a_users_own_method_and_operator_get_a_sampled_audit(scan, tmp_path):
    audit = analysis.audit(scan, FirstCoilMethod().fit(scan))
    report = audit.save(tmp_path).read_text()
    # Without unfolding, a voxel and its alias are the same number.
    assert_close(audit.strongest.values, 1, 1e-5)
    assert "Predicted thermal noise (sampled)" in report
    again = analysis.load(tmp_path).seed((20, 18, 0))
    assert again.induced.rr.attrs["obtained"] == "sampled"
    assert float(again.induced.rr[0, 6, 20]) == pytest.approx(1)
    assert (tmp_path / "run_desc-thermal_std_se.nii.gz").exists()


@dataclass(frozen=True, kw_only=True)
class Warped(recon.Method):
    """SENSE, and then y + depth · sin(y / period) on each real part."""

    name = "warped"
    depth: float = 0.5
    period: float = 1000.0

    def fit(self, scan):
        return WarpedModel(self, scan, recon.estimate_noise(scan, self.noise))


class WarpedModel(recon.Model):
    is_linear = False

    def __init__(self, method, scan, noise):
        super().__init__(method, scan, noise)
        self.sense = recon.Sense(sensitivities=self.sensitivities).fit(scan)

    def apply(self, pattern, frames):
        images, method = self.sense.apply(pattern, frames), self.method
        return images + method.depth * method.period * np.sin(images.real / method.period)

    def linearise(self, pattern, frame=None):
        chain, space = self.sense.linearise(pattern), self.scan.image_space
        slope = 1 + self.method.depth * np.cos(chain.apply(frame).real / self.method.period)
        return am.Matrix(space, sparse.diags_array(space.to_vector(slope + 1j))) @ chain


@pytest.mark.parametrize(("period", "obtained"), [(1000, "linearised"), (3, "sampled")])
def test_a_nonlinear_method_is_checked_against_replicas(scan, tmp_path, period, obtained):
    audit = analysis.audit(scan, Warped(period=period).fit(scan))
    seed = audit.seed((20, 18, 0))
    report = audit.save(tmp_path).read_text()
    summary = json.loads((tmp_path / "run_summary.json").read_text())
    assert set(summary["obtained"].values()) == {obtained}
    assert (summary["linearisation"]["disagreement"] > 0.1) == (obtained == "sampled")
    assert ("come from 200 replicas" in report) == (obtained == "sampled")
    assert "Linearisation against pseudo-replicas" in report
    assert (tmp_path / "run_gfactor_se.nii.gz").exists() == (obtained == "sampled")
    assert (tmp_path / "run_seed-1_desc-leakage.nii.gz").exists()
    assert summary["figures"]["observed_over_predicted_std"] == pytest.approx(1, abs=0.02)
    assert float(abs(seed.induced - seed.observed).to_dataarray().max()) < 5 * np.sqrt(2 / 200)
    again = analysis.load(tmp_path).seed(seed.voxel)
    assert again.induced.rr.attrs["obtained"] == obtained
    assert_close(again.induced.to_dataarray().values, seed.induced.to_dataarray().values, 1e-9)
    assert_close(again.leakage.values, seed.leakage.values, 1e-9)
