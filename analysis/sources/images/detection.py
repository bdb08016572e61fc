"""The tests for aliasing within slices and across them, searching what is not stated."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from analysis.sources.images.correlogram import Correlogram, Peak, peak_at
from analysis.sources.images.protocol import USUAL_ACCELERATIONS, ImageProtocol, Offset

LEVEL = 0.05


@dataclass(frozen=True)
class Finding:
    """`value` is the acceleration or the CAIPI shift that fits best among those `tried`, and `p`
    allows for that search. `offsets` are those at which aliases are taken to lie."""

    kind: str
    tried: tuple[float, ...]
    value: float | None
    peak: Peak | None
    p: float | None
    offsets: tuple[Offset, ...]

    @property
    def found(self) -> bool:
        return self.p is not None and self.p < LEVEL


def lags_needed(protocol: ImageProtocol) -> list[int]:
    return [*protocol.band_lags, protocol.band_gap - 1] if protocol.multiband > 1 else []


def detect(correlogram: Correlogram, protocol: ImageProtocol) -> list[Finding]:
    """A run that is stated to have no acceleration at all is searched too, as a check on that."""
    stated, findings = protocol.acceleration, []
    if stated != 1 or protocol.multiband == 1:
        tried = USUAL_ACCELERATIONS if stated is None or stated == 1 else (stated,)
        candidates = {float(each): protocol.in_plane(each) for each in tried}
        peaks = {
            each: peak_at(correlogram, offsets, protocol.encoded_rows / each, [0])
            for each, offsets in candidates.items()
        }
        findings.append(_best("in_plane", candidates, peaks, is_stated=len(tried) == 1))
    if protocol.multiband > 1:
        acceleration = stated or (findings[0].found and findings[0].value) or 1
        # Smoothing that reaches the slice before a voxel's next band may reach that band too.
        blurred = protocol.band_lags if correlogram.is_blurred_over(protocol.band_gap - 1) else []
        period = protocol.encoded_rows / acceleration
        candidates = {
            shift: protocol.across_slices(acceleration, shift)
            for shift in protocol.shifts(acceleration)
        }
        peaks = {
            shift: peak_at(correlogram, offsets, period, blurred)
            for shift, offsets in candidates.items()
        }
        findings.append(_best("across_slices", candidates, peaks, protocol.caipi_shift is not None))
    return findings


def overall_p(findings: list[Finding]) -> float | None:
    made = [each.p for each in findings if each.p is not None]
    return _for_a_search(min(made), len(made)) if made else None


def _best(
    kind: str,
    candidates: Mapping[float, tuple[Offset, ...]],
    peaks: Mapping[float, Peak | None],
    is_stated: bool,
) -> Finding:
    tested = {value: peak for value, peak in peaks.items() if peak is not None}
    corrected = {value: _for_a_search(peak.p, len(tested)) for value, peak in tested.items()}
    # Candidates share offsets, as 2 and 4 do. Of those that pass, the highest peak fits best.
    passing = [value for value, p in corrected.items() if p < LEVEL]
    best = max(passing or tested, key=lambda value: tested[value].height, default=None)
    believed = [best] if passing and best is not None else list(candidates) if is_stated else []
    offsets = sorted({offset for value in believed for offset in candidates[value]})
    return Finding(
        kind,
        tuple(candidates),
        best,
        None if best is None else tested[best],
        min(corrected.values(), default=None),
        tuple(offsets),
    )


def _for_a_search(p: float, tries: int) -> float:
    """Šidák's correction."""
    return -math.expm1(tries * math.log1p(-p)) if p < 1 else 1.0
