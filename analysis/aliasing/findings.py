"""The aliases that the audit found, sorted into those within slices and those across them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from analysis.noise.estimation.search import Alias
from analysis.sources.images.protocol import USUAL_ACCELERATIONS, ImageProtocol, Offset
from analysis.sources.images.source import ImageRun

# An offset that is no whole number spreads over the rows beside it.
_SAME_ROWS = 1.0


@dataclass(frozen=True)
class Peak:
    """`excess` is the root mean square correlation at the strongest of the `offsets`.

    The search gives no statistic for one protocol, so the last three are NaN.
    """

    offsets: tuple[Offset, ...]
    excess: float
    p: float
    height: float = math.nan
    t: float = math.nan
    degrees_of_freedom: float = math.nan


@dataclass(frozen=True)
class Finding:
    """`value` is the acceleration or the CAIPI shift that the aliases suggest, and `tried` those
    that were stated or are usual. `offsets` are those at which aliases are taken to lie."""

    kind: str
    tried: tuple[float, ...]
    value: float | None
    peak: Peak | None
    p: float | None
    offsets: tuple[Offset, ...]

    @property
    def found(self) -> bool:
        return self.peak is not None


def findings_of(run: ImageRun) -> list[Finding]:
    assert run.measured is not None and run.acquisition is not None
    protocol = run.protocol
    search = run.measured.search
    within = [each for each in search.aliases if not each.slices]
    across = [each for each in search.aliases if each.slices]
    stated = protocol.acceleration
    period = run.acquisition.folding.period
    acceleration = max(1.0, round(protocol.encoded_rows / period, 1)) if period else stated or 1.0
    unfound_p = None if search.p is None else 1.0 if search.aliases else search.p
    findings = []
    if within or stated != 1 or protocol.multiband == 1:
        tried = USUAL_ACCELERATIONS if stated in (None, 1) else (stated,)
        candidates = {float(each): protocol.in_plane(each) for each in tried if each}
        findings.append(_finding("in_plane", candidates, within, protocol, acceleration, unfound_p))
    if across or protocol.multiband > 1:
        if run.measured.neighbours.is_blurred_across_slices:
            unfound_p = None
        candidates = {
            shift: protocol.across_slices(acceleration, shift)
            for shift in protocol.shifts(acceleration)
        }
        findings.append(_finding("across_slices", candidates, across, protocol, None, unfound_p))
    return findings


def _finding(
    kind: str,
    candidates: dict[float, tuple[Offset, ...]],
    aliases: Sequence[Alias],
    protocol: ImageProtocol,
    suggested: float | None,
    unfound_p: float | None,
) -> Finding:
    tried = tuple(candidates)
    if not aliases:
        stated = candidates[tried[0]] if len(tried) == 1 else ()
        return Finding(kind, tried, None, None, unfound_p, stated)
    seen = tuple(sorted(Offset(each.slices, float(each.rows)) for each in aliases))
    strongest = [Offset(aliases[0].slices, aliases[0].rows)]
    fitting = [value for value, offsets in candidates.items() if _meet(offsets, strongest)]
    if suggested is not None:
        fitting.sort(key=lambda value: abs(value - suggested))
    value = fitting[0] if fitting else suggested
    offsets = candidates[fitting[0]] if fitting else seen
    p = min(each.p for each in aliases)
    return Finding(kind, tried, value, Peak(offsets, aliases[0].rms, p), p, offsets)


def _meet(one: Sequence[Offset], other: Sequence[Offset]) -> bool:
    return any(
        a.slices == b.slices and abs(a.rows - b.rows) <= _SAME_ROWS for a in one for b in other
    )
