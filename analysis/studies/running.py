"""A study from start to end."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ammust
from ammust import InputError
from analysis.output.locking import LockedError, locked
from analysis.settings.audit import Settings
from analysis.sources.applicable import kind_of
from analysis.sources.raw.inputs import method_of
from analysis.studies import group_files
from analysis.studies.child import is_finished
from analysis.studies.differences import Grouping, grouping_of
from analysis.studies.listing import Listing, Run, list_runs
from analysis.studies.overview import Audited, read_audited
from analysis.studies.record import clear_leftovers, finished_record, note_outcome
from analysis.studies.subjects import Subjects, pool_subjects
from analysis.studies.values import plain_values, settings_from
from analysis.studies.workers import Task, check_workers, on_cluster, on_processes

Tell = Callable[[str], None]


@dataclass(frozen=True)
class Study:
    """What a study wrote.

    Parameters
    ----------
    report, table : Path
        The group report, and the table with a row for each run.
    failures : dict
        The reason for each run that failed, by its name.
    summary : dict
        The finding, protocols and warnings.
    """

    report: Path
    table: Path
    failures: dict[str, str]
    summary: dict[str, Any] = field(repr=False)


@dataclass(frozen=True)
class Engine:
    """How runs are audited."""

    workers: int | None = None
    scheduler: str | None = None
    overwrite: bool = False
    tell: Tell = field(default=lambda line: None)
    cores: int | None = None

    def __post_init__(self) -> None:
        check_workers(self.workers, self.cores, self.scheduler)

    def tasks(self, runs: list[Run], output: Path) -> dict[str, Task]:
        for run in runs:
            if kind_of(run.source) == "raw":
                method_of(Settings(**run.settings))
        return {
            run.name: Task(
                source=str(run.source),
                folder=str(output.resolve() / run.folder),
                settings=run.settings,
                ammust_version=ammust.__version__,
                overwrite=self.overwrite,
                prefix=run.prefix,
                title=run.title,
                way_back="../" * len(Path(run.folder).parts) + group_files.REPORT,
            )
            for run in runs
        }

    def audit(self, tasks: Mapping[str, Task]) -> dict[str, str]:
        """Audit the unfinished runs. Returns the reasons of those that failed."""
        names = {(task.folder, task.prefix): name for name, task in tasks.items()}
        due = [task for task in tasks.values() if task.overwrite or not is_finished(task)]
        where = f" at {self.scheduler}" if self.scheduler else ""
        finished = len(tasks) - len(due)
        self.tell(f"Runs: {len(tasks)}. Finished earlier: {finished}. To audit{where}: {len(due)}.")
        failures = self._audit(due, names) if due else {}
        for name, task in tasks.items():
            note_outcome(Path(task.folder), task.prefix, name in failures)
        return failures

    def _audit(self, due: list[Task], names: Mapping[tuple[str, str], str]) -> dict[str, str]:
        failures: dict[str, str] = {}
        outcomes = (
            on_cluster(due, self.scheduler)
            if self.scheduler
            else on_processes(due, self.workers, self.cores)
        )
        with closing(outcomes) as ended:
            for count, (task, reason) in enumerate(ended, 1):
                name = names[task.folder, task.prefix]
                self.tell(
                    f"[{count}/{len(due)}] {name}: {f'failed. {reason}' if reason else 'done'}"
                )
                if reason:
                    failures[name] = reason
                    clear_leftovers(Path(task.folder), task.prefix)
        return failures


def study(
    source: str | Path,
    output: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    settings: Settings | None = None,
    group_by: str | None = None,
    n_cpus: int | None = None,
    **options: Any,
) -> Study:
    """Audit every run under a folder or in a table, as `ammust study` does.

    Parameters
    ----------
    source : str or Path
        A folder of runs, or a table with the column "input".
    output : str or Path
        The folder for the results. A study resumes there.
    workers : int, optional
        Runs at a time; by default one for each core and 4 GB of memory.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then audit the runs.
    overwrite : bool
        Audit finished runs again.
    settings : Settings, optional
        What to do with each run.
    group_by : str, optional
        A column of the table whose groups are compared.
    n_cpus : int, optional
        Cores for all runs together; by default all.
    **options
        Changes to `settings`, such as `atlas="atlas.nii.gz"` or
        `pipeline=Pipeline(high_pass=0.01)`.

    Returns
    -------
    Study
        The group report, and the runs that failed.

    Examples
    --------
    >>> import analysis, recon
    >>> truth = recon.simulate("raw/sub-01.h5", recon.Simulation(frames=20))
    >>> analysis.study("raw", "results").failures
    {}
    """
    settings = (settings or Settings()).changed(**options)
    engine = Engine(workers, scheduler, overwrite, cores=n_cpus)
    return run_study(Path(source), Path(output), settings, engine, group_by)


def run_study(
    source: Path, output: Path, settings: Settings, engine: Engine, group_by: str | None
) -> Study:
    values = plain_values(settings, output / "study-inputs")
    listing = list_runs(source, settings_from(values, Path.cwd(), {}), group_by)
    grouping = grouping_of(listing.runs, group_by)
    tasks = engine.tasks(listing.runs, output)
    group_files.check_free(output, source, engine.overwrite)
    with alone_in(output):
        for name, reason in listing.left_out.items():
            engine.tell(f"Left out {name}: {reason}.")
        failures = engine.audit(tasks)
        audited = _collect(listing.runs, tasks, failures)
        subjects = pool_subjects(output, audited, engine.tell)
        return summed_up(output, listing, audited, failures, grouping, subjects)


@contextmanager
def alone_in(output: Path) -> Iterator[None]:
    output.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(output / ".ammust-study-lock", wait=False))
        except LockedError as error:
            raise InputError(
                f"Another study is writing to {output}. Wait for it, or write elsewhere."
            ) from error
        yield


def summed_up(
    output: Path,
    listing: Listing,
    audited: list[Audited],
    failures: dict[str, str],
    grouping: Grouping | None,
    subjects: Subjects,
) -> Study:
    failures = {run.name: failures[run.name] for run in listing.runs if run.name in failures}
    summary = group_files.save(output, listing, audited, failures, grouping, subjects)
    return Study(output / group_files.REPORT, output / group_files.RUNS, failures, summary)


def _collect(runs: list[Run], tasks: Mapping[str, Task], failures: dict[str, str]) -> list[Audited]:
    audited = []
    for run in runs:
        if run.name in failures:
            continue
        task = tasks[run.name]
        record = finished_record(Path(task.folder), task.prefix)
        if record is not None and record.has_settings(run.settings):
            audited += read_audited(run, Path(task.folder), record)
        else:
            failures[run.name] = (
                f"Its results are not in {task.folder}. Check that the workers share this file "
                "system, and that no other command writes there."
            )
    return audited
