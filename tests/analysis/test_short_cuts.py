"""What makes a command quick, against the longer way."""

import io
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from matplotlib.colors import Normalize
from matplotlib.image import AxesImage, imread

import ammust as am
import analysis
import recon
from analysis.report import mosaic, viewer
from analysis.report.plots import Picture
from analysis.timeseries import cleaning, scratch
from analysis.timeseries.columns import Columns
from analysis.timeseries.image_file import ImageFile
from analysis.timeseries.image_series import ImageSeries
from analysis.timeseries.voxels import voxel_series
from recon.data.geometry import Geometry
from tests.support import assert_close


@pytest.mark.parametrize("room", [0, 1e9])
@pytest.mark.parametrize("slope", [1, 0.37])
@pytest.mark.parametrize("dtype", ["u1", "<i2", ">i2", "<u2", "<i4", "<f4"])
def test_a_series_is_kept_exactly_in_memory_and_in_a_file(
    tmp_path, dtype, slope, room, monkeypatch
):
    monkeypatch.setattr(scratch, "_MOST_BYTES_IN_MEMORY", room)
    monkeypatch.setattr(scratch, "_is_memory", lambda folder: False)
    dtype = np.dtype(dtype)
    limits = np.iinfo(np.int32 if dtype.kind == "f" else dtype)
    values = np.random.default_rng(0).integers(limits.min, limits.max, (5, 4, 3, 11)).astype(dtype)
    header = nib.Nifti1Header(endianness=">" if dtype.byteorder == ">" else "<")
    image = nib.Nifti1Image(values, np.eye(4), header, dtype=dtype)
    image.header.set_slope_inter(slope, 0)
    image.to_filename(tmp_path / "run.nii")
    expected = nib.load(tmp_path / "run.nii").get_fdata().T
    series = ImageSeries(ImageFile(tmp_path / "run.nii"))
    assert isinstance(series._scratch, scratch.HeldScratch) == bool(room)
    assert (series.stored_as.itemsize <= 2) == (dtype.itemsize <= 2 and slope == 1)
    assert_close(np.concatenate(list(series.blocks())), expected, 1e-7)
    assert_close(Columns(series, (2, 0, 1)).read(3), expected[..., 3], 1e-7)
    [(_, by_voxel)] = voxel_series(series, np.arange(7, 20))
    assert_close(by_voxel.T, expected.reshape(11, -1)[:, 7:20], 1e-7)


def test_many_time_series_are_cleaned_as_a_few_are():
    space = am.Space(time=50)
    operator = am.BandPass(space, 2.0, 0.01, 0.1) @ am.Detrend(space)
    values = 1000 + np.random.default_rng(0).standard_normal((200, 50))
    one_by_one = np.concatenate([cleaning.apply_to_real(operator, each[None]) for each in values])
    assert_close(cleaning.apply_to_real(operator, values), one_by_one, 1e-9)


@pytest.mark.parametrize("dpi", [mosaic.DPI, 70])
def test_a_mosaic_looks_as_it_does_after_matplotlibs_resampling(dpi, monkeypatch):
    def drawn():
        figure, buffer = Picture(), io.BytesIO()
        panel = mosaic.Panel("ramp", np.arange(-24, 24).reshape(6, 8) / 24, seed=(1, 2))
        mosaic.Mosaic(figure, Geometry(), Normalize(-1, 1)).draw([panel], 1, 90, "value")
        figure.savefig(buffer, format="png", dpi=dpi)
        return imread(io.BytesIO(buffer.getvalue()))

    direct = drawn()
    monkeypatch.setattr(mosaic, "_Pixels", AxesImage)
    assert np.abs(direct - drawn()).max() < 0.01


def test_a_reconstruction_imports_no_library_that_it_does_not_need(tmp_path):
    recon.simulate(tmp_path / "run.h5", recon.Simulation(matrix=(24, 24), frames=2))
    program = """
import atexit, sys
slow = {"xarray", "pandas", "matplotlib", "numba", "pywt", "scipy.signal", "scipy.stats"}
atexit.register(lambda: print("Imported:", sorted(slow & set(sys.modules))))
from analysis.cli import main
main()
"""
    command = [sys.executable, "-c", program, "recon", "run.h5", "-o", "out"]
    assert "Imported: []" in subprocess.check_output(command, cwd=tmp_path, text=True)


def test_a_viewer_that_was_prepared_ahead_is_the_same(tmp_path, monkeypatch):
    recon.simulate(tmp_path / "run.h5", recon.Simulation(matrix=(24, 24), frames=6, acceleration=2))
    noisy = analysis.audit_run(tmp_path / "run.h5")._results.run.noisy
    seeds = [(0, 0, 0), (11, 13, 0)]
    expected = viewer.make_viewer(noisy, seeds)
    viewer.prepare_viewer(noisy)
    monkeypatch.delattr(viewer, "_viewer_and_mask")
    assert viewer.make_viewer(noisy, seeds) == expected
    assert expected.data["start"] == (0, 13, 11)
