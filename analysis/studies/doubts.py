"""Warnings of runs whose results may not belong in a study, and the runs' own warnings."""

import re
from collections.abc import Iterator, Sequence

from analysis.audits.headline import counted
from analysis.files.tables import listed
from analysis.studies.overview import Audited, by_protocol

_MOST_NAMED = 8
_MOST_KINDS = 3
_LETTERS_OF_A_KIND = 24


def doubt_warnings(audited: Sequence[Audited]) -> Iterator[str]:
    by_doubt: dict[str, list[str]] = {}
    for each in audited:
        for doubt in each.doubts:
            by_doubt.setdefault(doubt, []).append(each.name)
    for doubt, names in by_doubt.items():
        yield f"In {listed(names, _MOST_NAMED)}, {doubt}. The run's own report says why."
    if twins := list(_twins(audited)):
        yield (
            f"These seem to be one acquisition, and count as separate runs: "
            f"{'; '.join(twins[:_MOST_NAMED])}. Keep one of each."
        )


def of_the_runs_warnings(audited: Sequence[Audited]) -> Iterator[str]:
    """One of each of the commonest kinds, which are told apart by their first words."""
    kinds: dict[str, dict[str, str]] = {}
    for each in audited:
        for warning in each.warnings:
            kind = re.sub(r"[\d.,]+", "", warning)[:_LETTERS_OF_A_KIND]
            kinds.setdefault(kind, {}).setdefault(each.name, warning)
    commonest = sorted(kinds.values(), key=len, reverse=True)
    for runs in commonest[:_MOST_KINDS]:
        name, warning = next(iter(runs.items()))
        others = f", and likewise {counted(len(runs) - 1, 'other run')}" if len(runs) > 1 else ""
        yield f"For {name}{others}: {warning}"
    if rest := len(commonest[_MOST_KINDS:]):
        yield f"The runs' own reports have {counted(rest, 'further kind')} of warning."


def _twins(audited: Sequence[Audited]) -> Iterator[str]:
    """Runs of one protocol with the same content, or another reconstruction of one scan."""
    for protocol in by_protocol(audited):
        alike: dict[tuple[str, ...], list[str]] = {}
        for each in protocol:
            scan = re.sub("_rec-[A-Za-z0-9]+", "", each.name)
            alike.setdefault(("name", scan), []).append(each.name)
            for file in each.record.inputs[:1]:
                if file.size and file.sha256:
                    alike.setdefault(("content", file.sha256), []).append(each.name)
        yield from dict.fromkeys(listed(names) for names in alike.values() if len(names) > 1)
