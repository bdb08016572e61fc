"""A run's record knows every file that the audit read."""

import hashlib
import json
import os
import shutil
import sys
from pathlib import Path

import pytest

import analysis
import recon
from analysis.studies import inputs
from analysis.studies.inputs import files_read, fingerprints
from analysis.studies.record import read_record, write_record
from analysis.studies.simulated_bids import simulate_bids
from analysis.studies.values import settings_from

BOLD = "sub-1/func/sub-1_task-a_bold.nii"
NAMED = ("noise.npz", "coils.cfl", "coils.hdr", "mats/MAT_0000", "my script.py")
FOUND = (
    "task-a_bold.json",
    "sub-1/sub-1_task-a_bold.json",
    "prep/sub-1/func/sub-1_task-a_desc-confounds_timeseries.tsv",
)
UNRELATED = (
    "task-b_bold.json",
    "prep/sub-1/func/sub-1_task-b_desc-confounds_timeseries.tsv",
    "prep/sub-2/func/sub-2_task-a_desc-confounds_timeseries.tsv",
)


@pytest.fixture
def root(tmp_path, monkeypatch):
    for name in BOLD, *NAMED, *FOUND, *UNRELATED, "dataset_description.json":
        (tmp_path / "first" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "first" / name).write_text("a")
    (tmp_path / "first/out").mkdir()
    return tmp_path / "first"


def settings_in(root):
    given = {"noise": "noise.npz:samples", "maps": "coils", "fmriprep": "prep", "motion": "mats"}
    return settings_from(given | {"command": "python 'my script.py' {kspace}"}, root, {})


def record_in(root):
    os.chdir(root)
    settings = settings_in(root)
    write_record(root / "out", "", settings, fingerprints(root / BOLD, settings), {})


def is_current(root):
    os.chdir(root)
    return read_record(root / "out").is_current(root / BOLD, settings_in(root))


@pytest.mark.parametrize("name", [BOLD, *NAMED, *FOUND, *UNRELATED])
def test_a_moved_run_is_current_until_one_of_its_files_changes_goes_or_comes(
    root, name, monkeypatch
):
    monkeypatch.chdir(root)
    record_in(root)
    copy = shutil.copytree(root, root.with_name("copy"), copy_function=shutil.copy)
    assert is_current(copy)
    (copy / name).write_text("b")
    assert is_current(copy) == (name in UNRELATED)
    (copy / name).unlink()
    assert is_current(copy) == (name in UNRELATED)
    record_in(copy)
    (copy / name).write_text("a")
    assert is_current(copy) == (name in UNRELATED)


def test_a_large_file_is_read_again_only_if_it_was_touched(root, monkeypatch):
    monkeypatch.setattr(inputs, "LARGEST_ALWAYS_READ", 0)
    [mark] = fingerprints(root / "noise.npz", {})
    assert mark.sha256 == hashlib.sha256(b"a").hexdigest()
    with monkeypatch.context() as patch:
        patch.setattr(inputs, "checksum", None)
        assert mark.fits(root / "noise.npz")
    for content in "ab":
        (root / "noise.npz").write_text(content)
        os.utime(root / "noise.npz", (0, 0))
        assert mark.fits(root / "noise.npz") == (content == "a")


def test_version_1_resumes_unless_a_file_that_it_did_not_list_is_newer(root):
    digest = hashlib.sha256(b"a").hexdigest()
    status = (root / BOLD).stat()
    origin = {
        "ammust_version": "0.1.0",
        "input": [f"/{Path(BOLD).name}", [status.st_size, status.st_mtime_ns], None],
        "settings": [
            ["fmriprep", str(root / "prep")],
            ["maps", ["/coils", digest, digest]],
            ["noise", ["/noise.npz:samples", digest]],
            ["settings", "tikhonov=0.1"],
        ],
    }
    stored = {"format_version": 1, "origin": origin, "outputs": {}}
    (root / "out/record.json").write_text(json.dumps(stored))
    given = {"fmriprep": "prep", "maps": "coils", "noise": "noise.npz:samples"}
    settings = settings_from(given | {"method_settings": ["tikhonov=0.1"]}, root, {})
    record = read_record(root / "out")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ammust.__version__", "0.1.0")
        patch.setattr(inputs, "LARGEST_ALWAYS_READ", 0)
        assert record.is_current(root / BOLD, settings)
        other = shutil.copytree(root / "prep", root / "other/prep")
        assert not record.is_current(root / BOLD, settings | {"fmriprep": str(other)})
        os.utime(root / FOUND[2], ns=(0, record.written_ns + 10**9))
        assert not record.is_current(root / BOLD, settings)


@pytest.mark.slow
def test_the_audit_opens_no_file_of_the_dataset_that_the_record_lacks(tmp_path, no_pictures):
    """Python reports what it opens itself, but not what a library opens in C."""

    def note(event, arguments):
        if is_watching and event == "open" and str(arguments[0]).startswith(str(data)):
            opened.add(Path(arguments[0]))

    data = tmp_path / "data"
    atlas = simulate_bids(data, recon.Simulation(matrix=(32, 32), frames=60, motion=0.3), 1, False)
    [bold] = data.glob("sub-01/func/*_bold.nii.gz")
    next(bold.parent.glob("*.json")).rename(data / "task-rest_bold.json")
    settings = {
        "fmriprep": str(data / "derivatives/fmriprep"),
        "atlas": str(atlas),
        "confound_columns": ["trans_*"],
    }
    opened = set()
    is_watching = True
    sys.addaudithook(note)
    try:
        analysis.audit_run(bold, **settings).save(tmp_path / "out")
    finally:
        is_watching = False
    assert {bold, data / "task-rest_bold.json", *data.rglob("*confounds*.tsv")} < opened
    assert opened <= {path for _, _, path in files_read(bold, settings)}
