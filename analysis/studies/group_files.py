"""The files of a study as a whole: the tables, the summary and the report."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import ammust
from ammust import InputError
from analysis.audits.headline import counted
from analysis.files.tables import write_table
from analysis.output.json_files import write_json
from analysis.output.staging import earlier_results, staged
from analysis.settings.messages import as_flags
from analysis.studies.connections import FEWEST_SUBJECTS, LEVEL, Pool, pools_of, region_files
from analysis.studies.differences import differences, in_words
from analysis.studies.listing import Listing
from analysis.studies.overview import FEWEST_TO_COMPARE, FIGURES, Audited, by_protocol, standing_out
from analysis.studies.page import render_page
from analysis.studies.record import RECORD

STUDY_FORMAT_VERSION = 1
RUNS, CONNECTIONS = "study-runs.tsv", "study-connections.tsv"
REPORT, SUMMARY = "study-report.html", "study-summary.json"
DIFFERENCES = "study-differences.tsv"
_NAMES = (RUNS, CONNECTIONS, DIFFERENCES, REPORT, SUMMARY)
_OWNED = "|".join([*map(re.escape, _NAMES), r"study-group-\d+_stat-\w+_relmat\.tsv"])
_RUN_COLUMNS = ("run", "subject", "status", "protocol", *FIGURES, "stands_out", "warnings", "error")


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
    group_of: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    group_of = group_of or {}
    failures = {name: as_flags(reason) for name, reason in failures.items()}
    protocols = by_protocol(audited)
    reasons = standing_out(protocols)
    pools = [(n, pool) for n, group in enumerate(protocols, 1) for pool in pools_of(group)]
    groups = [{"protocol": number, **_counts(pool)} for number, pool in pools]
    summary: dict[str, Any] = {
        "format_version": STUDY_FORMAT_VERSION,
        "ammust_version": ammust.__version__,
        "finding": " ".join(_finding(len(listing.runs), failures, protocols, reasons, groups)),
        "runs": len(listing.runs),
        "failures": dict(failures),
        "stand_out": reasons,
        "left_out": listing.left_out,
        "protocols": [{"runs": len(each), "facts": each[0].protocol} for each in protocols],
        "groups": groups,
        "warnings": [*listing.warnings, *_warnings(protocols, pools)],
    }
    compared = differences(audited, group_of) if group_of else []
    summary["differences"] = [each.summary() for each in compared]
    summary["finding"] = " ".join([summary["finding"], *map(in_words, summary["differences"])])
    with staged(output, _OWNED, overwrite=True) as stage:
        for number, (_, pool) in enumerate(pools, 1):
            _write_matrices(stage, number, pool)
        if compared:
            headings = ("group", "reference", "region_a", "region_b", *compared[0].columns)
            lines = (
                (each.group, each.reference, *row)
                for each in compared
                for row in zip(
                    *(part.tolist() for part in (*each.names, *each.columns.values())), strict=True
                )
            )
            write_table(stage / DIFFERENCES, headings, lines)
        rows = _run_rows(listing, protocols, reasons, failures)
        write_table(stage / RUNS, (*_RUN_COLUMNS, "input"), rows)
        if pools:
            columns = ("group", "region_a", "region_b", *pools[0][1].columns)
            pairs = (
                (number, *row)
                for number, (_, pool) in enumerate(pools, 1)
                for row in pool.rows(np.arange(len(pool.pairs[0])))
            )
            write_table(stage / CONNECTIONS, columns, pairs)
        page = render_page(summary, protocols, [pool for _, pool in pools])
        (stage / REPORT).write_text(page, "utf-8")
        write_json(stage / SUMMARY, summary)
    return summary


def _write_matrices(folder: Path, number: int, pool: Pool) -> None:
    for name in ("observed", "induced", "corrected", "disattenuated"):
        matrix = np.eye(len(pool.regions)) * (name != "induced")
        matrix[matrix == 0] = np.nan
        matrix[pool.pairs] = matrix[pool.pairs[::-1]] = pool.columns[name]
        rows = ([region, *row] for region, row in zip(pool.regions, matrix.tolist(), strict=True))
        write_table(
            folder / f"study-group-{number}_stat-{name}_relmat.tsv", ["region", *pool.regions], rows
        )


def _run_rows(
    listing: Listing,
    protocols: Sequence[Sequence[Audited]],
    reasons: Mapping[str, list[str]],
    failures: Mapping[str, str],
) -> Iterator[list[object]]:
    audited: dict[str, list[dict[str, object]]] = {}
    for number, group in enumerate(protocols, 1):
        for each in group:
            row = {
                "run": each.name,
                "status": "audited",
                "protocol": number,
                "stands_out": "; ".join(reasons.get(each.name, ())) or None,
                "warnings": " ".join(each.warnings) or None,
            }
            audited.setdefault(each.run.name, []).append({**row, **each.figures})
    for run in listing.runs:
        failed: dict[str, object] = {"status": "failed", "error": failures.get(run.name)}
        for cells in audited.get(run.name, [failed]):
            cells = {"run": run.name, "subject": run.subject, **cells}
            yield [*map(cells.get, _RUN_COLUMNS), run.source]


def _counts(pool: Pool) -> dict[str, Any]:
    columns = pool.columns
    return {
        "runs": [each.name for each in pool.series],
        "subjects": pool.subjects,
        "regions": len(pool.regions),
        "pairs": len(columns["q"]),
        "tested": int(np.isfinite(columns["q"]).sum()),
        "significant": int((columns["q"] < LEVEL).sum()),
        "significant_uncorrected": int((columns["q_uncorrected"] < LEVEL).sum()),
        "only_uncorrected": int(columns["only_uncorrected"].sum()),
        # The others lose their significance because fewer discoveries raise the threshold.
        "made": int(
            (
                columns["only_uncorrected"]
                & (4 * abs(columns["induced"]) >= abs(columns["observed"]))
            ).sum()
        ),
        "only_corrected": int(columns["only_corrected"].sum()),
        "changed_by_correction": int((columns["q_induced"] < LEVEL).sum()),
        "induced_in_all": int(columns["induced_in_all"].sum()),
    }


def _finding(
    runs: int,
    failures: Mapping[str, str],
    protocols: Sequence[Sequence[Audited]],
    reasons: Mapping[str, list[str]],
    groups: Sequence[Mapping[str, Any]],
) -> Iterator[str]:
    failed = f"; {len(failures)} failed" if failures else ""
    yield f"Audited {runs - len(failures)} of {counted(runs, 'run')}{failed}."
    if not protocols:
        return
    if len(protocols[0]) < FEWEST_TO_COMPARE:
        yield f"To tell which stand out takes {FEWEST_TO_COMPARE} runs of one protocol."
    else:
        yield f"Runs that stand out: {len(reasons) or 'none'}."
    if not groups:
        yield "For the connections that the protocol induces, give `atlas` or `spheres`."
        return
    number, group = max(enumerate(groups, 1), key=lambda each: each[1]["subjects"])
    which = f"In group {number}, the largest, the" if len(groups) > 1 else "The"
    everyone = f"all {group['subjects']} subjects" if group["subjects"] > 1 else "the one subject"
    yield (
        f"{which} protocol induces {group['induced_in_all']} of "
        f"{counted(group['pairs'], 'connection')} in {everyone}, and averaging does not remove "
        "them."
    )
    if group["tested"]:
        yield (
            f"Significant over subjects (q < {LEVEL}): {group['significant_uncorrected']} before "
            f"correction, and {group['significant']} after it. The reconstruction makes "
            f"{group['made']} of them, and hides {group['only_corrected']}."
        )
    elif group["subjects"] < FEWEST_SUBJECTS:
        yield f"A test over subjects takes {FEWEST_SUBJECTS} of them."


def _warnings(
    protocols: Sequence[Sequence[Audited]], pools: Sequence[tuple[int, Pool]]
) -> Iterator[str]:
    if len(protocols) > 1:
        yield f"The runs have {len(protocols)} protocols, which are not pooled."
    if len(pools) > len({number for number, _ in pools}):
        yield "Runs of one protocol have different sets of regions, which are not pooled."
    if pools and (bare := sum(map(len, protocols)) - sum(len(each.series) for _, each in pools)):
        yield f"The group tests leave out {counted(bare, 'run')} without regions or noise figures."
    for number, (_, pool) in enumerate(pools, 1):
        if (files := len(set(map(region_files, pool.series)))) > 1:
            yield (
                f"Group {number} takes its regions from {files} different files, and matches them "
                "by name. That is right only if they are the same regions."
            )
        if short := int((pool.columns["subjects"] < pool.subjects).sum()):
            yield f"In group {number}, some subjects lack a region of {counted(short, 'pair')}."
