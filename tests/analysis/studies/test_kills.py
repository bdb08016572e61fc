"""Real processes and a real Dask cluster on loopback, killed in the middle of a study."""

import json
import subprocess
import sys
import sysconfig
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil
import pytest

pytestmark = pytest.mark.slow
PROGRAM = Path(sysconfig.get_path("scripts")) / "ammust"
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@contextmanager
def started(*command):
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def study(raw, output, *options):
    return started(PROGRAM, "study", raw, "-o", output, "--atlas", raw / "atlas.nii.gz", *options)


def eventually(condition, seconds=300):
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end
        time.sleep(0.05)
    return found


def writing(parents, output):
    """A parent, its child, and the folder in which that child has begun to write a run."""
    for parent in parents:
        for child in psutil.Process(parent.pid).children():
            with suppress(psutil.Error, OSError):
                for folder in output.glob("*/rest"):
                    if str(folder) in child.cmdline()[-1] and any(folder.glob(".*/**/*.nii.gz")):
                        return parent, child, folder
    return None


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def assert_same_results(first, second):
    files = [sorted(path.relative_to(each) for path in each.rglob("*")) for each in (first, second)]
    assert files[0] == files[1]
    assert sum(path.name == "record.json" for path in files[0]) == 3
    for path in files[0]:
        if path.name.endswith(".nii.gz"):
            images = [np.asarray(nib.load(each / path).dataobj) for each in (first, second)]
            np.testing.assert_allclose(*images, rtol=1e-5, atol=1e-6)
        elif path.suffix == ".tsv":
            assert (first / path).read_text() == (second / path).read_text()


@pytest.fixture(scope="module")
def undisturbed(raw, tmp_path_factory):
    output = tmp_path_factory.mktemp("undisturbed")
    with study(raw, output, "--workers", "2") as command:
        assert command.wait() == 0
    return output


def test_a_cluster_that_loses_a_worker_gives_the_local_results(raw, undisturbed, tmp_path):
    dask, contact, output = (sys.executable, "-m", "dask"), tmp_path / "contact", tmp_path / "out"

    def announced():
        with suppress(OSError, ValueError):
            return json.loads(contact.read_text())["address"]

    with started(*dask, "scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", contact):
        address = eventually(announced)
        worker = (*dask, "worker", address, *LOOPBACK, "--nthreads", "1", "--no-nanny")
        worker += ("--local-directory", tmp_path)
        with (
            started(*worker) as first,
            started(*worker) as second,
            study(raw, output, "--scheduler", address) as command,
        ):
            victim, child, folder = eventually(lambda: writing([first, second], output))
            victim.kill()
            eventually(lambda: has_ended(child))
            assert not (folder / "record.json").exists()
            assert command.wait(300) == 0
    assert_same_results(undisturbed, output)


def test_a_killed_study_resumes(raw, undisturbed, tmp_path):
    with study(raw, tmp_path, "--workers", "1") as command:
        # First a run's process dies, which must not stop the study. Then the study itself does.
        _, child, crashed = eventually(lambda: writing([command], tmp_path))
        child.kill()
        finished = eventually(lambda: next(tmp_path.glob("*/rest/record.json"), None))
        eventually(lambda: not any(finished.parent.glob(".*")))
        _, child, unfinished = eventually(lambda: writing([command], tmp_path))
        command.kill()
        eventually(lambda: has_ended(child), 30)
    assert not [*crashed.glob("*"), *unfinished.glob("*"), *tmp_path.glob("study-*")]
    before = {path: path.stat().st_mtime_ns for path in finished.parent.iterdir()}
    with study(raw, tmp_path, "--workers", "2") as command:
        assert command.wait() == 0
    assert {path: path.stat().st_mtime_ns for path in before} == before
    assert_same_results(undisturbed, tmp_path)
