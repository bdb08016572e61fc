"""The command line, tried as a new user would."""

import errno
import json
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pytest

from analysis.api import saving
from tests import mrd
from tests.support import small_head, to_kspace

IMAGE, MAPS = small_head()
KSPACE = to_kspace(MAPS * IMAGE)
KINDS = ("rr", "ii", "ri", "ir", "mag", "mag2")


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def audited(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("audited")
    cli(
        "simulate",
        "-o",
        folder / "run.h5",
        "--matrix",
        "24x30",
        "--slices",
        2,
        "--frames",
        6,
        "--tr",
        1.5,
    )
    cli("audit", folder / "run.h5", "-o", folder / "out", "--seed-mm", "-20,16,1", "--fwhm", 8)
    return folder


@pytest.fixture
def folder(audited, tmp_path, monkeypatch):
    shutil.copytree(audited, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_audit_writes_its_files_with_geometry_and_units(folder):
    seeds = [
        f"seed-1_stat-{kind}_desc-{each}_corr" for kind in KINDS for each in ("induced", "observed")
    ]
    maps = ["mask", "gfactor", "desc-thermal_std", "desc-strongest_corr", *seeds]
    with np.load("run_truth.npz") as truth:
        affine = truth["affine"]
    for name in [*maps, "part-mag_bold", "part-phase_bold"]:
        image = nib.load(f"out/run_{name}.nii.gz")
        assert image.shape == ((24, 30, 2) if name in maps else (24, 30, 2, 6))
        assert np.isfinite(image.get_fdata()).all()
        for form, code in (image.get_qform(coded=True), image.get_sform(coded=True)):
            np.testing.assert_allclose(form, affine, atol=1e-4)
            assert code == 1
    assert (image.header.get_zooms(), image.header.get_xyzt_units()) == (
        (10, 8, 2.5, 1.5),
        ("mm", "sec"),
    )
    sidecar = json.loads(Path("out/run_part-phase_bold.json").read_text())
    assert (sidecar["RepetitionTime"], sidecar["Units"]) == (1.5, "rad")
    summary = json.loads(Path("out/run_summary.json").read_text())
    assert (summary["noise"]["source"], summary["seeds"][0]["voxel"]) == ("noise scan", [14, 13, 1])
    assert nib.load("out/run_seed-1_stat-mag_desc-induced_corr.nii.gz").dataobj[
        14, 13, 1
    ] == pytest.approx(1)
    report = Path("out/run_report.html").read_text()
    assert all(
        link.startswith(("data:", "./", "#"))
        for link in re.findall(r'(?:src|href)="([^"]*)', report)
    )
    assert report.index("this reconstruction correlates") < report.index("<img")


def test_seed_adds_the_same_maps_without_the_raw_data(cli, folder):
    Path("run.h5").unlink()
    before = contents(folder)
    cli("seed", "out", "--seed-voxel", "14,13,1")
    assert before.items() <= contents(folder).items()
    for path in folder.glob("out/run_seed-1_*.nii.gz"):
        twin = nib.load(str(path).replace("seed-1", "seed-2"))
        np.testing.assert_allclose(twin.get_fdata(), nib.load(path).get_fdata(), atol=1e-4)


def test_overwriting_removes_stale_results_and_nothing_else(cli, folder):
    series = nib.load("out/run_part-mag_bold.nii.gz").get_fdata()
    for name in ("run_notes.txt", "run_2_mask.nii.gz"):
        (folder / "out" / name).write_text("mine")
    cli("recon", "run.h5", "-o", "out", "--fwhm", 8, "--overwrite")
    written = [
        f"run_part-{part}_bold.{end}" for part in ("mag", "phase") for end in ("json", "nii.gz")
    ]
    assert {path.name for path in folder.glob("out/*")} == {
        *written,
        "run_summary.json",
        "run_notes.txt",
        "run_2_mask.nii.gz",
    }
    np.testing.assert_array_equal(nib.load("out/run_part-mag_bold.nii.gz").get_fdata(), series)


def test_info(cli, folder):
    described = json.loads(cli("info", "run.h5", "--json").stdout)
    assert [described[key] for key in ("matrix", "coils", "frames", "acceleration")] == [
        [24, 30],
        8,
        6,
        3,
    ]
    assert "tikhonov=0.0" in cli("info", "run.h5").stdout


def test_without_geometry_none_is_claimed_and_names_stay_text(cli, folder):
    name = "<img onerror=x> [a]"
    np.save(f"{name}.npy", KSPACE)
    result = cli("audit", f"{name}.npy", "-o", "bare", "--axes", "coil,y,x", "--accelerate", 2)
    header = nib.load(f"bare/{name}_gfactor.nii.gz").header
    assert (header["qform_code"], header["sform_code"], header.get_xyzt_units()[0]) == (
        0,
        0,
        "unknown",
    )
    assert "geometry is unknown" in result.stderr
    assert "<img onerror" not in Path(f"bare/{name}_report.html").read_text()


@pytest.fixture
def bad_files(folder):
    Path("empty.h5").touch()
    Path("text.h5").write_text("not a scan")
    Path("cut.h5").write_bytes(Path("run.h5").read_bytes()[:500_000])
    Path("short.hdr").write_text("# Dimensions\n100000 100000 1 64\n")
    Path("short.cfl").write_bytes(bytes(64))
    np.save("bare.npy", KSPACE)
    with h5py.File("other.h5", "w") as file:
        file["values"] = [1, 2]
    late = mrd.lines(KSPACE * np.nan, idx={"repetition": 40})
    frames = [line for n in range(40) for line in mrd.lines(KSPACE, idx={"repetition": n})]
    mrd.write("nan.h5", mrd.encoding((24, 32)), frames + late)


BARE = "audit bare.npy -o new/deep --axes coil,y,x"
BAD_COMMANDS = {
    "audit missing.h5 -o new": "does not exist",
    "audit out -o new": "not a file",
    "audit empty.h5 -o new": "is empty",
    "audit text.h5 -o new": "not in a known format",
    "audit other.h5 -o new": "no ISMRMRD header",
    "audit cut.h5 -o new": "truncated",
    "info cut.h5": "truncated",
    "audit short.cfl -o new": "claims an array",
    "audit out/run_mask.nii.gz -o new": "not a series of volumes",
    "recon out/run_mask.nii.gz -o new": "finished images",
    "audit nan.h5 -o new": "NaN or infinite samples in frame 40",
    "recon nan.h5 -o new/deep": "NaN or infinite samples in frame 40",
    "audit bare.npy -o new": "--axes",
    f"{BARE} --accelerate 5": "--accelerate between 1 and 4",
    f"{BARE} --accelerate 2 --calibration-lines 4": "4 adjacent calibration lines",
    f"{BARE} --maps run_truth.npz": "does not fit the scan",
    f"{BARE} --maps espirt": "espirit, rss, average",
    f"{BARE} --noise run_truth.npz": "for 8 coils, but the data has 4",
    f"{BARE} --noise backgrund": "background",
    f"{BARE} --seed-mm 0,0,0": "--seed-voxel",
    f"{BARE} --seed-voxel 0,0,0": "outside the sensitivity maps",
    "audit run.h5 -o new --seed-voxel 24,0,0": "from 0,0,0 to 23,29,1",
    "audit run.h5 -o new --seed-voxel 1.5,2": "3 whole numbers",
    "audit run.h5 -o new --seed-mm 0,0,90": "outside the image",
    "audit run.h5 -o new --seed-mm nan,0,0": "three numbers",
    "audit run.h5 -o new --fwhm -3": "0 or more",
    "audit run.h5 -o new --fwhm 1e12": "smoothing width",
    "audit run.h5 -o new --method magic": "Choose from: sense",
    "audit run.h5 -o new --set lambda=1": "tikhonov",
    "audit run.h5 -o new --set tikhonov=0,1": "a number",
    "audit run.h5 -o new --axes x,y": "describes itself",
    "audit run.h5 -o out": "--overwrite",
    "audit run.h5 -o run_truth.npz": "not a folder",
    "simulate -o run.h5": "--overwrite",
    "simulate -o new/a.h5 --accelerate 9": "between 1 and 8",
    "simulate -o new/a.h5 --matrix 100000": "The limit is",
    "seed out": "--seed-voxel",
    "seed . --seed-voxel 1,1,1": "holds no STEM_model.nc",
    "seed run.h5 --seed-voxel 1,1,1": "not an AMMUST model",
    "seed out --seed-voxel 12,15,0 --seed-voxel 99,0,0": "outside the image",
}


def test_bad_input_gives_one_message_and_changes_nothing(cli, folder, bad_files, subtests):
    before = contents(folder)
    for command, message in BAD_COMMANDS.items():
        with subtests.test(command):
            [line] = cli(*command.split(), status=2).output.splitlines()
            assert message in line
            assert contents(folder) == before


def test_a_full_disk_leaves_the_earlier_results(cli, folder, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(folder)
    monkeypatch.setattr(saving, "write_json", fail)
    assert "No space" in cli("audit", "run.h5", "-o", "out", "--overwrite", status=2).stderr
    assert contents(folder) == before


def test_a_newer_model_asks_for_an_upgrade(cli, folder):
    with h5py.File("out/run_model.nc", "r+") as file:
        file.attrs["format_version"] += 1
    assert "Upgrade" in cli("seed", "out", "--seed-voxel", "12,15,0", status=2).stderr


def test_demo_runs_beside_a_users_own_modules(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    for name in ("recon.py", "analysis.py"):
        (tmp_path / name).write_text("raise RuntimeError('imported')")
    program = Path(sysconfig.get_path("scripts")) / "ammust"
    result = subprocess.run(
        [program, "demo"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert (tmp_path / result.stdout.split("Report: ")[1].strip()).is_file()
    assert result.stderr == ""


def test_help_imports_no_numerical_library():
    code = "import sys, analysis.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
