"""What another package registers works in every command, and in a study's workers."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import analysis
from analysis.files.tables import read_table
from tests.support import random_complex, small_head, to_kspace


@pytest.fixture
def ammust(tmp_path):
    """The command, with the outside package installed beside it."""
    shutil.copy(Path(__file__).with_name("outside_package.py"), tmp_path)
    (about := tmp_path / "outside-1.dist-info").mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: outside\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[ammust]\noutside = outside_package\n")

    def run(text):
        command = [Path(sys.executable).with_name("ammust"), *text.split()]
        subprocess.run(
            command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}, check=True
        )

    return run


def test_a_study_uses_an_outside_reader_and_method(ammust, tmp_path):
    image, maps = small_head(16, 16, 4)
    noise = 0.01 * random_complex(np.random.default_rng(0), 6, *maps.shape)
    (tmp_path / "raw").mkdir()
    (to_kspace(maps * image) + noise).astype(np.complex64).tofile(tmp_path / "raw/run.iq")
    ammust("study raw -o out --method damped --accelerate 2")
    summary = json.loads(next(tmp_path.glob("out/*/*_summary.json")).read_text())
    assert (summary["method"], summary["settings"]["tikhonov"]) == ("damped", 0.05)
    assert summary["input"]["frames"] == 6


def test_outside_noise_figures_give_the_whole_audit(ammust, tmp_path):
    series = 100 + 2 * np.random.default_rng(0).standard_normal((16, 24, 1, 200))
    nib.save(nib.Nifti1Image(series, np.eye(4)), tmp_path / "run.nii")
    (tmp_path / "spheres.tsv").write_text("x\ty\tz\n4\t4\t0\n10\t16\t0\n")
    ammust(
        "audit run.nii -o out --noise independent --phase-encoding j --spheres spheres.tsv "
        "--radius 1"
    )
    regions = read_table(tmp_path / "out/run_regions.tsv")
    stds = [float(row[regions.find("thermal_std")]) for row in regions.rows]
    assert stds == pytest.approx([2 / 5**0.5] * 2, rel=0.1)
    assert "Predicted thermal noise" in (tmp_path / "out/run_report.html").read_text()


def test_a_noise_model_must_state_its_error():
    class Silent(analysis.NoiseModel):
        variance = variance_error = rows = None

    with pytest.raises(TypeError, match="error"):
        Silent()
