"""The process that audits one run. It ends when its standard input closes."""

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
from analysis.settings.audit import Settings
from analysis.studies.record import RECORD, RUN_LOCK, finished_stems, read_record, write_record
from analysis.studies.workers import REFUSAL, Task

_GRACE_S = 5


def audit_task(task: Task) -> str | None:
    """Returns the reason, if the run cannot be audited."""
    folder = Path(task.folder)
    try:
        if (asked := task.origin["ammust_version"]) != ammust.__version__:
            raise InputError(f"The worker has AMMUST {ammust.__version__}. Install {asked} there.")
        folder.mkdir(parents=True, exist_ok=True)
        # A cluster may still be at this run for a study that was stopped.
        with locked(folder / f"{RUN_LOCK}{task.prefix}"):
            if task.overwrite or not finished_stems(folder, task.origin, task.prefix):
                _audit(task, folder)
    except (InputError, OSError) as error:
        with suppress(OSError):
            folder.rmdir()
        return str(error)
    except MemoryError:
        return "There is not enough memory. Use fewer workers, or a larger machine."
    return None


def _audit(task: Task, folder: Path) -> None:
    """The record moves into place with the results, so it never describes others."""
    source, record = Path(task.source), read_record(folder, task.prefix)
    owned = [owned_by(stem_of(source.name)), re.escape(task.prefix + RECORD)]
    owned += map(re.escape, record["outputs"] if record else ())
    with staged(
        folder, "|".join(owned), task.overwrite or (folder / (task.prefix + RECORD)).exists()
    ) as stage:
        list(audit_into(source, stage, Settings(**task.settings)))
        write_record(stage, task.origin, task.prefix)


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
    for each in (signal.SIGTERM, signal.SIGINT):
        signal.signal(each, _stop)
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    if reason := audit_task(Task(**json.loads(sys.argv[1]))):
        print(f"\n{REFUSAL}{json.dumps(reason)}")
        sys.exit(2)


if __name__ == "__main__":
    main()
