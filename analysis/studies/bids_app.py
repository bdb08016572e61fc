"""A BIDS dataset as a study, and its results as a derivative dataset."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ammust
from ammust import InputError
from analysis.files.tables import read_text
from analysis.output.json_files import write_json
from analysis.settings.audit import Settings
from analysis.studies import group_files
from analysis.studies.bids_runs import Selection
from analysis.studies.differences import groups_of
from analysis.studies.listing import Listing
from analysis.studies.overview import read_audited
from analysis.studies.record import finished_stems
from analysis.studies.running import Engine, Study, alone_in, summed_up
from analysis.studies.values import plain_values, settings_from
from recon.files.writing import check_folder

# BIDS has no names yet for these results.
_IGNORED = "sub-*/**/*_bold_*\nstudy-*\n"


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
    runs = listing.runs
    group_of = groups_of(runs, group_by)
    _describe(output)
    if level == "participant":
        # No lock and no group files, so that subjects can run side by side on a cluster.
        failures = engine.audit(engine.tasks(runs, output))
        finding = (
            f"Audited {len(runs) - len(failures)} of {len(runs)} runs into {output}. "
            "The group level sums them up."
        )
        return Study(output, output, failures, {"finding": finding, "warnings": listing.warnings})
    group_files.check_free(output, selection.root, overwrite=True)
    with alone_in(output):
        stems = {run.name: finished_stems(output / run.folder, None, run.prefix) for run in runs}
        if not any(stems.values()):
            raise InputError(
                f"{output} holds no audit of these runs. Run the participant level first."
            )
        audited = [
            each for run in runs for each in read_audited(run, output / run.folder, stems[run.name])
        ]
        failures = {
            name: "The participant level has not audited it."
            for name, each in stems.items()
            if not each
        }
        return summed_up(output, Listing(runs), audited, failures, group_of)


def _describe(output: Path) -> None:
    check_folder(output)
    if (path := output / "dataset_description.json").exists():
        if "ammust" not in read_text(path)[0].lower() or "derivative" not in read_text(path)[0]:
            raise InputError(
                f"{output} is another dataset. Write to a folder of its own, such as "
                "derivatives/ammust."
            )
        return
    output.mkdir(parents=True, exist_ok=True)
    (output / ".bidsignore").write_text(_IGNORED)
    generated = [{"Name": "ammust", "Version": ammust.__version__}]
    write_json(
        path,
        {
            "Name": "AMMUST audit",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": generated,
        },
    )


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
