"""A BIDS dataset as a study, and its results as a derivative dataset."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import ammust
from ammust import InputError
from analysis.audits.headline import counted
from analysis.files.tables import listed, read_text
from analysis.output.staging import staged
from analysis.settings.audit import Settings
from analysis.studies import group_files
from analysis.studies.bids_runs import Selection
from analysis.studies.differences import grouping_of
from analysis.studies.doubts import doubt_warnings, of_the_runs_warnings
from analysis.studies.listing import Listing, Run
from analysis.studies.overview import Audited, read_audited
from analysis.studies.record import has_failed_since, record_to_sum_up
from analysis.studies.running import Engine, Study, alone_in, summed_up
from analysis.studies.subjects import pool_subjects
from analysis.studies.values import plain_values, settings_from
from recon.files.writing import check_folder

# BIDS has no names yet for these results.
_IGNORED = ("sub-*/**/*_bold_*", "study-*", "*_desc-pooled_*")


def run_bids(
    selection: Selection,
    output: Path,
    level: str,
    settings: Settings,
    engine: Engine,
    group_by: str | None,
) -> Study:
    if level not in ("participant", "group"):
        raise InputError(f"The level is participant or group, not {level!r}.")
    values = settings_from(plain_values(settings, output / "study-inputs"), Path.cwd(), {})
    listing = selection.listing(values)
    grouping = grouping_of(listing.runs, group_by)
    _describe(output)
    if level == "participant":
        # No lock and no group files, so that subjects can run side by side on a cluster.
        failures = engine.audit(engine.tasks(listing.runs, output))
        finished = _finished(selection, listing, output)
        subjects = pool_subjects(output, finished, engine.tell)
        count = len(listing.runs)
        finding = (
            f"Audited {count - len(failures)} of {counted(count, 'run')} into {output}. "
            "For the group's results, run the group level."
        )
        warnings = [
            *listing.warnings,
            *doubt_warnings(finished),
            *of_the_runs_warnings(finished),
            *_not_chosen(listing, finished),
            *_outdated(listing, finished),
            *subjects.warnings,
        ]
        return Study(output, output, failures, {"finding": finding, "warnings": warnings})
    group_files.check_free(output, selection.root, overwrite=True)
    with alone_in(output):
        finished = _finished(selection, listing, output)
        chosen = {run.name: run for run in listing.runs}
        audited = [each for each in finished if each.run.name in chosen]
        if not audited:
            raise InputError(
                f"{output} holds no audit of these runs. Run the participant level first."
            )
        missing = chosen.keys() - {each.run.name for each in audited}
        failures = dict.fromkeys(
            missing, "The participant level has not audited it, or its results are damaged."
        )
        warnings = [*_unapplied(chosen, audited), *_outdated(listing, audited)]
        listing = Listing(listing.runs, warnings=warnings)
        subjects = pool_subjects(output, finished, engine.tell)
        return summed_up(output, listing, audited, failures, grouping, subjects)


def _finished(selection: Selection, listing: Listing, output: Path) -> list[Audited]:
    """All audited runs of the chosen subjects. Their sessions may come from separate jobs."""
    subjects = sorted({run.subject for run in listing.runs})
    audited = []
    for run in Selection(selection.root, subjects).listing({}).runs:
        if record := record_to_sum_up(output / run.folder, run.prefix):
            audited += read_audited(run, output / run.folder, record)
    return audited


def _not_chosen(listing: Listing, finished: Sequence[Audited]) -> Iterator[str]:
    chosen = {run.name for run in listing.runs}
    if others := [each.name for each in finished if each.run.name not in chosen]:
        yield (
            f"The subjects' pooled matrices also hold runs that were audited earlier: "
            f"{listed(others)}. To leave a run out of them, delete its results."
        )


def _outdated(listing: Listing, audited: Sequence[Audited]) -> Iterator[str]:
    """A failed audit leaves the earlier results, and the group level audits nothing."""
    chosen = {run.name: run for run in listing.runs}
    failed = []
    changed = []
    for each in audited:
        if has_failed_since(each.folder, each.run.prefix):
            failed.append(each.name)
        elif (run := chosen.get(each.run.name)) and each.record.has_changed_inputs(
            run.source, run.settings
        ):
            changed.append(each.name)
    remedy = "The earlier results are pooled. Run the participant level again, or delete them."
    if failed:
        yield f"The last audit of {listed(failed)} failed. {remedy}"
    if changed:
        yield f"The files of {listed(changed)} have changed since the audit. {remedy}"


def _unapplied(chosen: Mapping[str, Run], audited: Sequence[Audited]) -> Iterator[str]:
    """The group level takes the participant level's options, but audits nothing."""
    others: dict[str, None] = {}
    for each in audited:
        given = each.record.as_recorded(chosen[each.run.name].settings)
        others |= {
            f"`{name}`": None for name in given if given[name] != each.record.settings.get(name)
        }
    if others:
        yield (
            f"Not all runs were audited with this {listed(list(others))}, and the group level "
            "takes them as they are. To apply it, run the participant level again."
        )


def _describe(output: Path) -> None:
    check_folder(output)
    path = output / "dataset_description.json"
    if path.exists():
        text = read_text(path)[0]
        if "ammust" not in text.lower() or "derivative" not in text:
            raise InputError(
                f"{output} is another dataset. Write to a folder of its own, such as "
                "derivatives/ammust."
            )
    else:
        description = {
            "Name": "AMMUST audit",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "ammust", "Version": ammust.__version__}],
        }
        _write_whole(path, json.dumps(description, indent=2) + "\n")
    ignore = output / ".bidsignore"
    lines = read_text(ignore)[0].splitlines() if ignore.exists() else []
    if missing := [each for each in _IGNORED if each not in lines]:
        _write_whole(ignore, "\n".join([*lines, *missing, ""]))


def _write_whole(path: Path, text: str) -> None:
    """Jobs that start together must not see each other's half-written files."""
    with staged(path.parent, re.escape(path.name), overwrite=True) as stage:
        (stage / path.name).write_text(text, "utf-8")


def bids(
    source: str | Path,
    output: str | Path,
    level: str = "participant",
    *,
    participant_label: Sequence[str] = (),
    bids_filter_file: str | Path | None = None,
    session_label: Sequence[str] = (),
    group_by: str | None = None,
    n_cpus: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Study:
    """Audit a BIDS dataset, as `ammust bids` does.

    Parameters
    ----------
    source, output : str or Path
        The dataset, and the folder of the derivative.
    level : {"participant", "group"}
        Audit the runs, or sum up those that are audited.
    participant_label : sequence of str
        Only these subjects.
    bids_filter_file : str or Path, optional
        JSON with the entities of the runs, under the key "bold".
    session_label : sequence of str
        Only these sessions.
    group_by : str, optional
        A column of participants.tsv whose groups are compared.
    n_cpus, workers, scheduler, overwrite
        As for `study`.
    **options
        Fields of `Settings`, such as `fmriprep` and `atlas`.

    Returns
    -------
    Study
        Its report and table exist after the group level.

    Examples
    --------
    >>> import analysis
    >>> analysis.bids(
    ...     "dataset", "results", fmriprep="dataset/derivatives/fmriprep", atlas="atlas.nii.gz"
    ... )  # doctest: +SKIP
    """
    subjects, sessions = (
        [each] if isinstance(each, str) else each for each in (participant_label, session_label)
    )
    filter_file = Path(bids_filter_file) if bids_filter_file else None
    selection = Selection(Path(source), subjects, filter_file, sessions)
    engine = Engine(workers, scheduler, overwrite, cores=n_cpus)
    return run_bids(selection, Path(output), level, Settings().changed(**options), engine, group_by)
