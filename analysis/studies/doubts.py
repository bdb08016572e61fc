"""Warnings of runs whose results may not belong in a study, although they are there."""

import re
from collections.abc import Iterator, Sequence

from analysis.files.tables import listed
from analysis.studies.overview import Audited, by_protocol

_MOST_NAMED = 8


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
