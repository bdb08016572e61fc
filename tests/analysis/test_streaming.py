import tempfile
import tracemalloc

import nibabel as nib
import numpy as np
import pytest

import recon
from ammust import InputError, Space
from analysis.output.series_files import save_series
from analysis.timeseries import scratch
from analysis.timeseries.reconstruction import Reconstruction
from analysis.timeseries.series import SpooledSeries
from analysis.timeseries.smoothing import Smoothing

SPACE = Space(slice=2, y=64, x=64)
BLOCK = np.ones((8, *SPACE.shape), np.complex64)


def test_the_spool_does_not_grow_in_memory():
    def peak(blocks):
        tracemalloc.start()
        spool = SpooledSeries(SPACE)
        for _ in range(blocks):
            spool.append(BLOCK)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert sum(map(len, spool.blocks())) == blocks * len(BLOCK)
        return most

    assert peak(40) < 1.1 * peak(4)


def test_the_spool_avoids_a_temporary_folder_in_memory(tmp_path, monkeypatch):
    memory, disk = tmp_path / "in memory", tmp_path / "disk"
    for folder in (memory, disk):
        folder.mkdir()
    point = str(memory.resolve()).replace(" ", r"\040")
    (tmp_path / "mounts").write_text(f"/dev/vda / ext4 rw 0 0\ntmpfs {point} tmpfs rw 0 0\n")
    monkeypatch.setattr(scratch, "_MOUNTS", tmp_path / "mounts")
    monkeypatch.setattr(scratch, "_MOST_BYTES_IN_MEMORY", BLOCK.nbytes)
    monkeypatch.setattr(tempfile, "tempdir", str(memory))
    monkeypatch.setattr(scratch, "_FOLDER_ON_DISK", str(disk))
    on_disk = SpooledSeries(SPACE)
    disk.rmdir()
    in_memory = SpooledSeries(SPACE)
    for spool in (on_disk, on_disk, in_memory):
        spool.append(BLOCK)
    with pytest.raises(InputError, match="TMPDIR"):
        in_memory.append(BLOCK)


def test_threads_write_the_same_series(tmp_path, monkeypatch):
    settings = recon.Simulation(matrix=(24, 24), coils=4, frames=9, acceleration=2)
    recon.simulate(tmp_path / "run.h5", settings)
    scan = recon.read(tmp_path / "run.h5")
    model = recon.Sense().fit(scan)
    frames = model.reconstruct(scan).values
    monkeypatch.setattr(model, "blocks", lambda scan: iter(np.array_split(frames, 5)))
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        save_series(Reconstruction(scan, model, Smoothing()), tmp_path / threads, overwrite=False)
        for part, take in (("mag", np.abs), ("phase", np.angle)):
            image = nib.load(tmp_path / threads / f"run_part-{part}_bold.nii.gz")
            np.testing.assert_array_equal(np.asarray(image.dataobj).T, take(frames))
