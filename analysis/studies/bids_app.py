"""A BIDS dataset as a study, and its results as a derivative dataset."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ammust
from ammust import InputError
from analysis.api.running import is_image
from analysis.files.bids import entities_of
from analysis.files.tables import listed, read_table, read_text
from analysis.output.json_files import write_json
from analysis.output.names import stem_of
from analysis.settings import groups
from analysis.settings.audit import Settings
from analysis.settings.declaring import declared
from analysis.studies import group_files
from analysis.studies.differences import groups_of
from analysis.studies.listing import Listing, Run
from analysis.studies.overview import read_audited
from analysis.studies.record import finished_stems
from analysis.studies.running import Engine, Study, alone_in, summed_up
from analysis.studies.values import Values, absolute, plain_values, settings_from
from recon.files.writing import check_folder
from recon.readers.registry import raw_endings

_ENTITIES = {
    "subject": "sub", "session": "ses", "acquisition": "acq", "ceagent": "ce",
    "reconstruction": "rec", "direction": "dir",
}  # fmt: skip
# BIDS has no names yet for these results.
_IGNORED = "sub-*/**/*_bold_*\nstudy-*\n"


@dataclass(frozen=True)
class Selection:
    root: Path
    labels: Sequence[str] = ()
    filter_file: Path | None = None

    def images(self) -> list[Path]:
        if not (self.root / "dataset_description.json").is_file():
            raise InputError(
                f"{self.root} has no dataset_description.json. Give a BIDS dataset's top folder."
            )
        wanted, query = {each.removeprefix("sub-") for each in self.labels}, self._query()
        if missing := sorted(each for each in wanted if not (self.root / f"sub-{each}").is_dir()):
            raise InputError(
                f"{self.root} has no subject {listed(missing)}. Check `participant_label`."
            )
        query |= {"sub": list(wanted)} if wanted else {}
        paths = [
            *self.root.glob("sub-*/func/sub-*_bold.nii*"),
            *self.root.glob("sub-*/ses-*/func/sub-*_bold.nii*"),
        ]
        found = [each for each in sorted(paths) if is_image(each) and _matches(each.name, query)]
        if not found:
            raise InputError(
                f"No BOLD run of {self.root} is selected. Check the dataset, and "
                "`bids_filter_file`."
            )
        return found

    def _query(self) -> dict[str, Any]:
        try:
            query = (
                json.loads(read_text(self.filter_file)[0]).get("bold", {})
                if self.filter_file
                else {}
            )
            return {
                _ENTITIES.get(key, key): each
                for key, each in query.items()
                if key not in ("datatype", "suffix", "extension")
            }
        except (json.JSONDecodeError, AttributeError) as error:
            raise InputError(
                f'{self.filter_file} must be JSON such as {{"bold": {{"task": "rest"}}}}. Mend it.'
            ) from error

    def runs(self, values: Values) -> list[Run]:
        facts, runs = self._participants(), []
        for image in self.images():
            folder, stem = image.parent.relative_to(self.root).as_posix(), stem_of(image.name)
            places = (
                each / f"{stem}{ending}"
                for each in (self.root / "sourcedata" / folder, image.parent)
                for ending in raw_endings()
            )
            source = next(filter(Path.is_file, places), image)
            # One command serves both kinds of input, so each takes the settings that it has.
            foreign = (
                declared(*groups.METHOD, groups.CorrectionSettings)
                if source is image
                else declared(groups.ImageSettings)
            )
            own = {name: each for name, each in values.items() if name not in foreign}
            subject = folder.split("/")[0]
            runs.append(
                Run(
                    stem, absolute(source), subject, own, folder, f"{stem}_", facts.get(subject, {})
                )
            )
        return runs

    def _participants(self) -> dict[str, dict[str, str]]:
        if not (path := self.root / "participants.tsv").is_file():
            return {}
        table = read_table(path)
        rows = (dict(zip(table.columns, row, strict=True)) for row in table.rows)
        return {f"sub-{row.get('participant_id', '').removeprefix('sub-')}": row for row in rows}


def _matches(name: str, query: dict[str, Any]) -> bool:
    """As in PyBIDS: null wants the entity absent, "*" present, and a list any of its values."""
    found = entities_of(name)

    def fits(key: str, value: Any) -> bool:
        if value in (None, "*", "<Query.NONE: 1>", "<Query.ANY: 2>"):
            return (key in found) == (value in ("*", "<Query.ANY: 2>"))
        return found.get(key) == entities_of(f"{key}-{value}").get(key)

    is_magnitude = found.get("part", "mag") == "mag"
    return is_magnitude and all(
        any(fits(key, v) for v in (each if isinstance(each, list) else [each]))
        for key, each in query.items()
    )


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
    runs = selection.runs(
        settings_from(plain_values(settings, output / "study-inputs"), Path.cwd(), {})
    )
    group_of = groups_of(runs, group_by)
    _describe(output)
    if level == "participant":
        # No lock and no group files, so that subjects can run side by side on a cluster.
        failures = engine.audit(engine.tasks(runs, output))
        finding = (
            f"Audited {len(runs) - len(failures)} of {len(runs)} runs into {output}. "
            "The group level sums them up."
        )
        return Study(output, output, failures, {"finding": finding, "warnings": []})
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
    group_by: str | None = None,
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
    group_by : str, optional
        A column of participants.tsv whose groups are compared.
    workers, scheduler, overwrite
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
    labels = [participant_label] if isinstance(participant_label, str) else participant_label
    selection = Selection(
        Path(source), labels, Path(bids_filter_file) if bids_filter_file else None
    )
    engine = Engine(workers, scheduler, overwrite)
    return run_bids(selection, Path(output), level, Settings().changed(**options), engine, group_by)
