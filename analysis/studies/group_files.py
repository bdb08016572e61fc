"""The files of a study as a whole: the tables, the summary and the report.

Each group is written before the next is read, so that many of them fit into memory.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ammust
from ammust import InputError
from analysis.audits.significance import LEVEL
from analysis.files.tables import write_table
from analysis.output.json_files import write_json
from analysis.output.staging import earlier_results, staged
from analysis.settings.messages import as_flags
from analysis.studies import activation, page, sentences
from analysis.studies.connections import THROUGH_FISHER, Group, group_of
from analysis.studies.differences import (
    Comparison,
    Grouping,
    comparisons,
    differences,
    incomparable,
)
from analysis.studies.doubts import doubt_warnings, of_the_runs_warnings
from analysis.studies.listing import Listing
from analysis.studies.overview import FIGURES, Audited, by_protocol, standing_out
from analysis.studies.protocols import TASK, contrasted
from analysis.studies.record import RECORD
from analysis.studies.region_sets import RegionSet
from analysis.studies.subjects import Subjects

STUDY_FORMAT_VERSION = 2
RUNS = "study-runs.tsv"
CONNECTIONS = "study-connections.tsv"
DIFFERENCES = "study-differences.tsv"
ACTIVATION = "study-activation.tsv"
REPORT = "study-report.html"
SUMMARY = "study-summary.json"
_TABLES = (RUNS, CONNECTIONS, DIFFERENCES, ACTIVATION)
_NAMES = (*_TABLES, REPORT, SUMMARY)
_OWNED = "|".join([*map(re.escape, _NAMES), r"study-group-\d+_stat-\w+(-fisher)?_relmat\.tsv"])
_RUN_COLUMNS = ("run", "subject", "status", "protocol", *FIGURES, "stands_out", "warnings", "error")
# With a smaller share, a connection loses its significance because fewer discoveries raise the
# threshold, and not because the reconstruction made it.
_LEAST_INDUCED_SHARE = 0.25
Facts = dict[str, Any]


class _Written(NamedTuple):
    """For each group or difference: its entry in the summary, and what the page shows besides."""

    facts: list[Facts]
    details: list[page.Facts]


def check_free(output: Path, source: Path, overwrite: bool) -> None:
    """A study renews its own files, and no others."""
    if source.resolve() in [(output / name).resolve() for name in _NAMES]:
        raise InputError(f"The study would replace its own input, {source}. Rename that.")
    found = earlier_results(output, _OWNED, overwrite=True)
    if not (output / SUMMARY in found or any(output.rglob(RECORD))):
        earlier_results(output, _OWNED, overwrite)


def save(
    output: Path,
    listing: Listing,
    audited: Sequence[Audited],
    failures: Mapping[str, str],
    grouping: Grouping | None,
    subjects: Subjects,
) -> Facts:
    """`subjects` may hold more runs than `audited`, which are those to sum up."""
    protocols = by_protocol(audited)
    sets = subjects.region_sets_of(audited)
    summary: Facts = {
        "format_version": STUDY_FORMAT_VERSION,
        "ammust_version": ammust.__version__,
        "finding": "",
        "runs": len(listing.runs),
        "failures": {name: as_flags(reason) for name, reason in failures.items()},
        "stand_out": standing_out(protocols),
        "left_out": listing.left_out,
        "protocols": [_protocol_facts(each, protocols[0]) for each in protocols],
        "groups": [],
        "warnings": [
            *listing.warnings,
            *doubt_warnings(audited),
            *sentences.protocol_warnings(protocols),
            *of_the_runs_warnings(audited),
        ],
        "differences": [],
        "group_by": grouping.column if grouping else None,
    }
    with staged(output, _OWNED, overwrite=True) as stage:
        groups = _write_groups(stage, _to_pool(protocols, sets), subjects)
        pooled = {each.series for regions in sets for each in regions.members}
        summary["groups"] = groups.facts
        summary["warnings"] += sentences.group_warnings(groups.facts, len(audited) - len(pooled))
        summary["warnings"] += subjects.warnings
        found = comparisons(sets, grouping) if grouping else []
        compared = _write_differences(stage, found, subjects)
        summary["differences"] = compared.facts
        summary["warnings"] += grouping.warnings if grouping else []
        summary["warnings"] += sentences.comparison_warnings(found, compared.facts)
        details = {"groups": groups.details, "differences": compared.details}
        summary["headline"] = list(sentences.headline(summary))
        summary["finding"] = " ".join(summary["headline"])
        rows = _run_rows(listing, protocols, summary)
        write_table(stage / RUNS, (*_RUN_COLUMNS, "input"), rows)
        tables = [name for name in _TABLES if (stage / name).exists()]
        text = page.render_page(summary, protocols, details, [*tables, SUMMARY])
        (stage / REPORT).write_text(text, "utf-8")
        write_json(stage / SUMMARY, summary)
    return summary


def _to_pool(
    protocols: Sequence[Sequence[Audited]], sets: Sequence[RegionSet]
) -> Iterator[tuple[int, RegionSet]]:
    """The protocol's number, and its runs that have the same regions."""
    for number, protocol in enumerate(protocols, 1):
        series = set(protocol)
        for regions in sets:
            if members := [each for each in regions.members if each.series in series]:
                yield number, regions.subset(members)


def _write_groups(
    folder: Path, pools: Iterable[tuple[int, RegionSet]], subjects: Subjects
) -> _Written:
    written = _Written([], [])
    effects = []
    for number, (protocol, regions) in enumerate(pools, 1):
        group = group_of(regions, subjects)
        group.table.append_to(folder / CONNECTIONS, {"group": number}, {})
        matrices = _write_matrices(folder, number, group)
        rows = activation.group_activation(regions)
        effects += [[number, *map(row.get, activation.COLUMNS)] for row in rows]
        written.facts.append({"protocol": protocol, **_group_facts(group)})
        written.details.append(
            page.group_details(group, matrices, subjects.files_of(regions), rows)
        )
    if effects:
        write_table(folder / ACTIVATION, ("group", *activation.COLUMNS), effects)
    return written


def _write_differences(folder: Path, found: Sequence[Comparison], subjects: Subjects) -> _Written:
    written = _Written([], [])
    compared = (each for comparison in found for each in differences(comparison, subjects))
    for number, difference in enumerate(compared, 1):
        facts = difference.summary()
        difference.table.append_to(
            folder / DIFFERENCES,
            {"group": facts["group"], "reference": facts["reference"]},
            {"comparison": number, "task": facts["task"], "atlas": facts["atlas"]},
        )
        written.facts.append(facts)
        written.details.append(page.difference_details(difference))
    for facts in incomparable(found):
        written.facts.append(facts)
        written.details.append({"rows": []})
    return written


def _write_matrices(folder: Path, number: int, group: Group) -> dict[str, str]:
    """Returns the files of its matrices, by their column."""
    all_regions = any(
        "all_regions" in each.series.record.settings for each in group.regions.members
    )
    kinds = {name: name for name in ("observed", "induced", "corrected", "disattenuated")}
    kinds |= {f"{name}_fisher": f"{name}_desc-fisher" for name in THROUGH_FISHER}
    files = {name: f"study-group-{number}_stat-{kind}_relmat.tsv" for name, kind in kinds.items()}
    for name, file in files.items():
        diagonal = np.nan if name == "induced" else 1.0
        group.table.write_matrix(folder / file, name, diagonal, all_regions)
    return files


def _protocol_facts(series: Sequence[Audited], commonest: Sequence[Audited]) -> Facts:
    facts = series[0].protocol
    differs = contrasted([facts], [commonest[0].protocol])
    return {"runs": len(series), "facts": facts, "differs_from_first": differs}


def _group_facts(group: Group) -> Facts:
    columns = group.table.columns
    members = group.regions.members
    is_made = abs(columns["induced"]) >= _LEAST_INDUCED_SHARE * abs(columns["observed"])
    counts = {
        "tested": np.isfinite(columns["q"]),
        "significant": columns["q"] < LEVEL,
        "significant_uncorrected": columns["q_uncorrected"] < LEVEL,
        "only_uncorrected": columns["only_uncorrected"],
        "made": columns["only_uncorrected"] & is_made,
        "only_corrected": columns["only_corrected"],
        "changed_by_correction": columns["q_induced"] < LEVEL,
        "induced_in_all": columns["induced_in_all"],
        "incomplete_pairs": columns["subjects"] < group.subjects,
    }
    return {
        "task": members[0].series.protocol.get(TASK),
        "atlas": group.regions.title,
        "region_files": group.regions.files,
        "runs": [each.series.name for each in members],
        "subjects": group.subjects,
        "regions": len(group.table.used_regions()),
        "pairs": len(group.table),
        **{name: int(marked.sum()) for name, marked in counts.items()},
    }


def _run_rows(
    listing: Listing, protocols: Sequence[Sequence[Audited]], summary: Facts
) -> Iterator[list[object]]:
    audited: dict[str, list[dict[str, object]]] = {}
    for number, group in enumerate(protocols, 1):
        for each in group:
            row = {
                "run": each.name,
                "status": "audited",
                "protocol": number,
                "stands_out": "; ".join(summary["stand_out"].get(each.name, ())) or None,
                "warnings": " ".join(each.warnings) or None,
            }
            audited.setdefault(each.run.name, []).append({**row, **each.figures})
    for run in listing.runs:
        failed: dict[str, object] = {"status": "failed", "error": summary["failures"].get(run.name)}
        for cells in audited.get(run.name, [failed]):
            cells = {"run": run.name, "subject": run.subject, **cells}
            yield [*map(cells.get, _RUN_COLUMNS), run.source]
