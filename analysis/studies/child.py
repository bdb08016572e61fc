"""The process that audits one run. It ends when its standard input closes."""

import html
import json
import os
import re
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import ammust
from ammust import InputError
from analysis.api.running import audit_into
from analysis.output.locking import locked
from analysis.output.names import owned_by, stem_of
from analysis.output.staging import staged
from analysis.process import tune_process
from analysis.settings.audit import Settings
from analysis.studies.inputs import fingerprints
from analysis.studies.protocols import stated_acquisition
from analysis.studies.record import RECORD, RUN_LOCK, finished_record, read_record, write_record
from analysis.studies.workers import REFUSAL, Task

_GRACE_S = 5


def audit_task(task: Task) -> str | None:
    """Returns the reason, if the run cannot be audited."""
    folder = Path(task.folder)
    try:
        if (asked := task.ammust_version) != ammust.__version__:
            raise InputError(f"The worker has AMMUST {ammust.__version__}. Install {asked} there.")
        folder.mkdir(parents=True, exist_ok=True)
        # A cluster may still be at this run for a study that was stopped.
        with locked(folder / f"{RUN_LOCK}{task.prefix}"):
            if task.overwrite or not is_finished(task):
                _audit(task, folder)
    except (InputError, OSError) as error:
        with suppress(OSError):
            folder.rmdir()
        return str(error)
    except MemoryError:
        return "There is not enough memory. Use fewer workers, or a larger machine."
    return None


def is_finished(task: Task) -> bool:
    record = finished_record(Path(task.folder), task.prefix)
    return record is not None and record.is_current(Path(task.source), task.settings)


def _audit(task: Task, folder: Path) -> None:
    """The record moves into place with the results, so it never describes others."""
    source = Path(task.source)
    earlier = read_record(folder, task.prefix)
    owned = [owned_by(stem_of(source.name)), re.escape(task.prefix + RECORD)]
    owned += map(re.escape, earlier.outputs if earlier else ())
    may_replace = task.overwrite or (folder / (task.prefix + RECORD)).exists()
    # Taken first, so that a file which changes during the audit counts as changed.
    inputs = fingerprints(source, task.settings)
    with staged(folder, "|".join(owned), may_replace) as stage:
        acquisition = {}
        for summary, report in audit_into(source, stage, Settings(**task.settings)):
            stem = report.name.removesuffix("_report.html")
            acquisition[stem] = stated_acquisition(source, summary, task.settings)
            echo = stem.removeprefix(stem_of(source.name)).strip("_")
            _place_in_study(report, f"{task.title}, {echo}" if echo else task.title, task.way_back)
        write_record(stage, task.prefix, task.settings, inputs, acquisition)


def _place_in_study(report: Path, title: str, way_back: str) -> None:
    """Runs often share their file's name, so the page is titled as the study knows the run."""
    name = html.escape(title)
    link = (
        f'<nav class="note"><a href="{html.escape(way_back)}">The study\'s report</a>, '
        "once the group has been summed up</nav>"
    )
    page = report.read_text("utf-8")
    page = re.sub(
        r"(?s)<title>.*?</title>", lambda _: f"<title>{name}: AMMUST audit</title>", page, count=1
    )
    page = re.sub(
        r"(?s)(<h1[^>]*>).*?</h1>", lambda m: f"{link}\n{m[1]}Audit of {name}</h1>", page, count=1
    )
    report.write_text(page, "utf-8")


def _end_with_the_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    signal.raise_signal(signal.SIGTERM)
    time.sleep(_GRACE_S)
    os._exit(1)


def _stop(number: int, _: object) -> None:
    # Ctrl-C reaches the parent too, whose end must not interrupt the cleaning up.
    for each in (signal.SIGTERM, signal.SIGINT):
        signal.signal(each, signal.SIG_IGN)
    sys.exit(128 + number)


def main() -> None:
    tune_process()
    for each in (signal.SIGTERM, signal.SIGINT):
        signal.signal(each, _stop)
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    if reason := audit_task(Task(**json.loads(sys.argv[1]))):
        print(f"\n{REFUSAL}{json.dumps(reason)}")
        sys.exit(2)


if __name__ == "__main__":
    main()
