import errno
import fcntl
import itertools
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from ammust import InputError
from analysis.output import staging
from analysis.output.staging import earlier_results, recover, staged, version_of

OWNED = r"run_\w+"
OLD = {"run_image": "old", "run_seed": "old", "run_summary": "old"}
NEW = {"run_image": "new", "run_map": "new", "run_summary": "new"}
OTHER = {"other_summary": "other"}
# Forks a writer for each step, which is killed before that change to the file system.
KILLER = """
import itertools, os, signal, sys
from pathlib import Path
from analysis.output.staging import recover, staged

def killed_at(step, work):
    if not (child := os.fork()):
        steps = itertools.count()
        def hook(event, _):
            if event in ("os.rename", "os.remove", "os.mkdir", "os.rmdir") and next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(hook)
        work()
        os._exit(0)
    return os.waitpid(child, 0)[1]

def write():
    with staged(folder, r"run_\\w+", True) as stage:
        for name in ("run_image", "run_map", "run_summary"):
            (stage / name).write_text("new")

for folder in Path(sys.argv[1]).iterdir():
    writing, recovering = map(int, folder.name.split("-"))
    killed_at(writing, write)
    killed_at(recovering, lambda: recover(folder))
"""


def write(folder, files, owned=OWNED, overwrite=True, **options):
    with staged(folder, owned, overwrite, **options) as stage:
        for name, text in files.items():
            (stage / name).write_text(text)


def visible(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*")}


def is_exactly(folder, files):
    return visible(folder) == files and not list(folder.glob(".*"))


def test_a_kill_at_any_step_leaves_the_old_or_the_new_results(tmp_path):
    # The second number kills the recovery in its turn.
    cases = [(step, 0) for step in range(26)] + [(11, step) for step in range(1, 9)]
    folders = [tmp_path / f"{writing}-{recovering}" for writing, recovering in cases]
    for folder in folders:
        write(folder, OLD | OTHER)
    subprocess.run([sys.executable, "-c", KILLER, tmp_path], check=True)
    halfway, outcomes = 0, []
    for folder in folders:
        left = {name: text for name, text in visible(folder).items() if name not in OTHER}
        assert left.items() <= OLD.items() or left.items() <= NEW.items()
        assert "run_summary" not in left or left in (OLD, NEW)
        halfway += left not in (OLD, NEW)
        recover(folder)
        outcomes.append(visible(folder)["run_summary"])
        assert is_exactly(folder, (OLD if outcomes[-1] == "old" else NEW) | OTHER)
    assert halfway > 5
    assert (outcomes[0], outcomes[25], outcomes[-1]) == ("old", "new", "old")


@pytest.mark.parametrize("step", range(7))
@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space")])
def test_a_fault_while_moving_restores_the_old_results(tmp_path, monkeypatch, step, fault):
    def replace(source, target):
        if next(steps) == step:
            raise fault
        source.rename(target)

    write(tmp_path, OLD)
    steps = itertools.count()
    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises((KeyboardInterrupt, InputError)):
        write(tmp_path, NEW)
    assert is_exactly(tmp_path, OLD)


def test_simultaneous_writers_do_not_mix(tmp_path):
    def keep_writing(text):
        for _ in range(15):
            write(tmp_path, {"run_image": text, f"run_{text}": text, "run_summary": text})
        finished.append(text)

    finished = []
    writers = [threading.Thread(target=keep_writing, args=[text]) for text in "abc"]
    for each in writers:
        each.start()
    for each in writers:
        each.join()
    last = visible(tmp_path)["run_summary"]
    assert len(finished) == 3
    assert is_exactly(tmp_path, dict.fromkeys(["run_image", f"run_{last}", "run_summary"], last))


def test_the_later_of_two_writers_needs_overwrite(tmp_path):
    with pytest.raises(InputError, match="exists already"):  # noqa: SIM117
        with staged(tmp_path, OWNED, overwrite=False) as stage:
            (stage / "run_map").write_text("new")
            write(tmp_path, OLD, overwrite=False)
    assert is_exactly(tmp_path, OLD)


@pytest.mark.parametrize("has_locks", [True, False])
def test_different_runs_share_a_folder(tmp_path, monkeypatch, has_locks):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if not has_locks:
        monkeypatch.setattr(fcntl, "flock", refuse)
    dead = tmp_path / f"{staging._STAGE}dead" / staging._NEW
    dead.mkdir(parents=True)
    os.utime(dead, (0, 0))
    with staged(tmp_path, r"other_\w+", overwrite=False) as stage:
        (stage / "other_summary").write_text("other")
        write(tmp_path, NEW)
    assert is_exactly(tmp_path, NEW | OTHER)


def test_an_addition_to_replaced_results_is_refused(tmp_path):
    write(tmp_path, OLD)
    basis = {tmp_path / "run_image": version_of(tmp_path / "run_image")}
    write(tmp_path, {"run_first": "seed"}, "run_first", based_on=basis)
    write(tmp_path, {"run_image": "another"})
    with pytest.raises(InputError, match="replaced"):
        write(tmp_path, {"run_second": "seed"}, "run_second", based_on=basis)
    assert is_exactly(tmp_path, {"run_image": "another"})


def test_a_file_outside_the_pattern_is_not_replaced_unasked(tmp_path):
    (tmp_path / "notes").write_text("mine")
    assert earlier_results(tmp_path, OWNED, overwrite=False) == []
    with pytest.raises(InputError, match="exists already"):
        write(tmp_path, {"notes": "new"}, overwrite=False)
    assert is_exactly(tmp_path, {"notes": "mine"})
