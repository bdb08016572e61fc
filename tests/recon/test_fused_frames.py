"""Multiband EPI in three products, against the operators one after another."""

import subprocess
import sys
from itertools import product

import numpy as np
import pytest

import recon
from ammust import CoilCovariance, InputError
from recon import kernels
from recon.calibration.leading_vectors import eigensystem
from recon.chains import combination_weights
from recon.corrections import fused
from recon.corrections.fused import FusedFrames
from recon.readers.assembly import lines, soundness
from tests.support import assert_close, random_complex, random_covariance

RUN = {"epi": True, "multiband": 2, "acceleration": 2, "slices": 4, "slice_thickness": 20.0}
RUN |= {"coils": 12, "frames": 5, "matrix": (32, 32), "calibration_lines": 20, "ghost_drift": 0.3}


def scan_of(folder, corrections=None, **changes):
    recon.simulate(folder / "run.h5", recon.Simulation(**RUN | changes))
    return recon.read(folder / "run.h5", corrections=corrections)


@pytest.mark.parametrize(
    ("changes", "corrections", "method"),
    [
        ({"partial_fourier": 0.75}, None, recon.Sense()),
        ({"ramp_sampling": False, "matrix": (31, 32)}, None, recon.Sense(tikhonov=0.01)),
        ({"matrix": (38, 32)}, recon.Corrections(virtual_coils=9), recon.Sense()),
        ({"matrix": (32, 30), "caipi_shift": 0.2}, None, recon.Sense()),
        ({"shots": 2}, recon.Corrections(shot_gains=False), recon.Sense()),
        ({}, None, recon.SliceGrappa()),
    ],
)
def test_the_fused_frames_are_those_of_the_chain(
    tmp_path, changes, corrections, method, monkeypatch
):
    scan = scan_of(tmp_path, corrections, **changes)
    model = method.fit(scan)
    assert FusedFrames.of(scan, model.linearise(scan.patterns[0]))
    plain = np.concatenate([model.apply(*each) for each in scan.blocks()])
    assert_close(model.reconstruct(scan).values, plain, 1e-5)
    monkeypatch.setattr(kernels, "SMALLEST_JOB", 0)
    monkeypatch.delattr(fused, "_plain")
    assert_close(model.reconstruct(scan).values, plain, 1e-5)


def test_the_quick_check_of_samples_passes_only_what_the_full_one_does(monkeypatch):
    def verdict(values):
        try:
            soundness.check_samples("run", values, str)
        except InputError as error:
            return str(error)

    rng, cases = np.random.default_rng(0), []
    for coils, level, peak in product([1, 2, 5], [1e-30, 1, 1e14], [1, 1e4, 2e5, 1e7, np.nan]):
        values = (level * random_complex(rng, 2, coils, 6, 16)).astype(np.complex64)
        values[1, 0, 2, 3] = 3 * level * peak
        cases += [values, values.swapaxes(1, 2).copy().swapaxes(1, 2)]
    quick = list(map(verdict, cases))
    monkeypatch.setattr(soundness, "_is_clearly_sound", lambda parts: False)
    assert quick == list(map(verdict, cases))
    assert 10 < quick.count(None) < len(cases) - 10


def test_long_lines_are_read_as_short_ones_and_their_damage_is_found(tmp_path, monkeypatch):
    scan = scan_of(tmp_path)
    model, mapped = recon.Sense().fit(scan), scan.raw.kspace().values
    monkeypatch.setattr(lines, "_LONG_LINE_BYTES", 0)
    np.testing.assert_array_equal(scan.raw.kspace().values, mapped)
    content = (tmp_path / "run.h5").read_bytes()
    for damage, words in (np.nan, "frame 3"), (1e12, "far beyond any signal"):
        sample, wrong = mapped[3, 1, 2, 4, 9:11], np.full(2, damage, np.complex64)
        (tmp_path / "run.h5").write_bytes(content.replace(sample.tobytes(), wrong.tobytes()))
        with pytest.raises(InputError, match=words):
            model.reconstruct(scan)


def test_the_leading_vectors_are_those_of_the_whole_eigensystem():
    factor = random_complex(np.random.default_rng(0), 90, 90)
    matrix = factor @ factor.conj().T
    values, leading = eigensystem(matrix)
    assert_close(values, np.linalg.eigvalsh(matrix)[::-1], 1e-12)
    assert_close(matrix @ leading(20), leading(20) * values[:20], 1e-12)


def test_an_audit_without_ducc0_gives_the_same_maps(tmp_path):
    scan_of(tmp_path)
    program = """
import sys
if sys.argv[1] == "without":
    sys.modules["ducc0"] = type(sys)("ducc0")
import numpy, analysis
from ammust.operators import fourier
assert (fourier.ducc_fft is None) == (sys.argv[1] == "without")
audit = analysis.audit_run("run.h5")
numpy.save(sys.argv[1], [abs(audit.mean.values), audit.gfactor.values])
"""
    for case in ("with", "without"):
        subprocess.run([sys.executable, "-c", program, case], cwd=tmp_path, check=True)
    assert_close(np.load(tmp_path / "without.npy"), np.load(tmp_path / "with.npy"), 1e-4)


@pytest.mark.parametrize("variance", [1e-60, 1, 1e60])
def test_the_weights_of_the_coil_combination_in_single_precision(variance):
    rng = np.random.default_rng(0)
    noise = variance * random_covariance(rng, 6)
    maps = random_complex(rng, 6, 4, 5) * np.array([0, 1e-22, 1, 1e22])[:, None]
    found = combination_weights(maps.astype(np.complex64), CoilCovariance(noise))
    matched = np.tensordot(np.linalg.inv(noise), maps[:, 1:], 1).conj()
    assert not found[:, 0].any()
    np.testing.assert_allclose(found[:, 1:], matched / (matched * maps[:, 1:]).sum(0), 1e-4)
