"""A study from start to end."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from ammust import InputError
from analysis.api.running import is_image
from analysis.output.locking import LockedError, locked
from analysis.settings.audit import Settings
from analysis.sources.raw.inputs import method_of
from analysis.studies import group_files
from analysis.studies.listing import Run, list_runs
from analysis.studies.overview import Audited, read_audited
from analysis.studies.record import clear_leftovers, fingerprint, finished_stems, origin_of
from analysis.studies.values import plain_values, settings_from
from analysis.studies.workers import Task, check_workers, on_cluster, on_processes

Tell = Callable[[str], None]


@dataclass(frozen=True)
class Study:
    """The group report, the table of runs, and the reason for each run that failed."""

    report: Path
    table: Path
    failures: dict[str, str]
    summary: dict[str, Any] = field(repr=False)


def study(
    source: str | Path,
    output: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    settings: Settings | None = None,
    **options: Any,
) -> Study:
    """Audit every run under a folder or in a table, as `ammust study` does.

    `options` change `settings` as in `Settings.changed`, such as `atlas="atlas.nii.gz"` or
    `pipeline=Pipeline(high_pass=0.01)`.
    """
    settings = (settings or Settings()).changed(**options)
    return run_study(Path(source), Path(output), settings, workers, scheduler, overwrite)


def run_study(
    source: Path,
    output: Path,
    settings: Settings,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    tell: Tell = lambda line: None,
) -> Study:
    check_workers(workers, scheduler)
    values = plain_values(settings, output / "study-inputs")
    listing = list_runs(source, settings_from(values, Path.cwd(), {}))
    for run in listing.runs:
        if not is_image(run.source):
            method_of(Settings(**run.settings))
    group_files.check_free(output, source, overwrite)
    output.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(output / ".ammust-study-lock", wait=False))
        except LockedError as error:
            raise InputError(
                f"Another study is writing to {output}. Wait for it, or write elsewhere."
            ) from error
        for name, reason in listing.left_out.items():
            tell(f"Left out {name}: {reason}.")
        of = cache(fingerprint)
        tasks = {
            run.name: Task(
                str(run.source),
                str(output.resolve() / run.name),
                run.settings,
                origin_of(run.source, run.settings, of),
                overwrite,
            )
            for run in listing.runs
        }
        failures = _audit(tasks, workers, scheduler, tell)
        audited = _collect(listing.runs, tasks, failures)
        failures = {name: failures[name] for name in tasks if name in failures}
        summary = group_files.save(output, listing, audited, failures)
    return Study(output / group_files.REPORT, output / group_files.RUNS, failures, summary)


def _audit(
    tasks: Mapping[str, Task], workers: int | None, scheduler: str | None, tell: Tell
) -> dict[str, str]:
    """Audit the unfinished runs. Returns the reasons of those that failed."""
    names = {task.folder: name for name, task in tasks.items()}
    due = [task for task in tasks.values() if not _stems(task) or task.overwrite]
    where, finished = f" at {scheduler}" if scheduler else "", len(tasks) - len(due)
    tell(f"Runs: {len(tasks)}. Finished earlier: {finished}. To audit{where}: {len(due)}.")
    failures: dict[str, str] = {}
    if not due:
        return failures
    with closing(on_cluster(due, scheduler) if scheduler else on_processes(due, workers)) as ended:
        for count, (task, reason) in enumerate(ended, 1):
            name = names[task.folder]
            tell(f"[{count}/{len(due)}] {name}: {f'failed. {reason}' if reason else 'done'}")
            if reason:
                failures[name] = reason
                clear_leftovers(Path(task.folder))
    return failures


def _collect(runs: list[Run], tasks: Mapping[str, Task], failures: dict[str, str]) -> list[Audited]:
    audited = []
    for run in runs:
        if run.name in failures:
            continue
        task = tasks[run.name]
        if not (stems := _stems(task)):
            failures[run.name] = (
                f"Its results are not in {task.folder}. Check that the workers share this file "
                "system, and that no other command writes there."
            )
        audited += read_audited(run, Path(task.folder), stems)
    return audited


def _stems(task: Task) -> list[str]:
    return finished_stems(Path(task.folder), task.origin)
