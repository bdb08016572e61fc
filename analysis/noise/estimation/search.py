"""The search for aliased noise along one axis: from the profile to the protocol and its aliases."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ammust.arrays import Array
from ammust.lazy import special
from analysis.noise.estimation.ghost import could_be_ghost
from analysis.noise.estimation.lattices import (
    ROUNDING_ROWS,
    SILENT_OVERSAMPLING,
    Stated,
    StatedProtocol,
    band_lags,
    stated_gaps,
)
from analysis.noise.estimation.neighbours import Neighbours
from analysis.noise.estimation.peaks import Peaks, measure_peaks
from analysis.noise.estimation.profile import OffsetProfile, measure_profile
from analysis.noise.estimation.protocol_fit import (
    FALSE_ALARM_RATE,
    ProtocolFit,
    fit_protocol,
    single_p,
)
from analysis.noise.estimation.spectra import FastFluctuations

# Without a stated acceleration, the bound on an unseen alias covers this range.
_COMMON_ACCELERATIONS = (2, 4)


class Alias(NamedTuple):
    """Voxels correlate with those `slices` later and `rows` further, not wrapped around the image.

    `rms` is that of the correlation, beyond its neighbours', and `p` that of this offset alone.
    """

    rows: int
    slices: int
    rms: float
    p: float


@dataclass(frozen=True, eq=False)
class Search:
    """What one axis shows, as that of the phase encoding.

    `squares` is the mean squared correlation by (slices, rows), with rows from 1 − n to n − 1, and
    `chance` its value for independent voxels. `p` is that of there being no alias, or None if none
    could be tested. `unseen_below` bounds the RMS of the aliases that were looked for and not seen.
    `ghost` is a peak that a ghost explains. `preferred` is what would be fitted but for an option.
    """

    aliases: tuple[Alias, ...]
    squares: Array
    chance: float
    p: float | None
    fit: ProtocolFit
    unseen_below: float | None
    ghost: Alias | None
    preferred: ProtocolFit | None

    @property
    def shows_axis(self) -> bool:
        """An alias straight across the slices is the same along either axis."""
        return any(abs(rows) > 2 for _, rows in self.fit.seen)


def search_aliases(
    fast: FastFluctuations, neighbours: Neighbours, mean: Array, stated: StatedProtocol
) -> Search:
    """`mean` is the mean image, as (readout, slice, phase)."""
    favoured = {lag for gap in stated_gaps(stated) for _, lag in band_lags(gap, stated.slices)}
    profile = measure_profile(fast, favoured)
    peaks = measure_peaks(profile, neighbours, stated.interleave)

    def fitted(given: StatedProtocol) -> tuple[ProtocolFit, Alias | None]:
        fit = fit_protocol(peaks, given)
        ghost = _ghost(profile, peaks, fit, mean, fast.mask, given)
        if not ghost:
            return fit, None
        rest = fit_protocol(_without_rows(peaks), given)
        # A ghost stays within its slice, so a period that shows across slices is none.
        if rest.shows_period and abs(rest.lattice.period - fit.lattice.period) <= ROUNDING_ROWS:
            return fit, None
        return rest, ghost

    fit, ghost = fitted(stated)
    preferred = None
    if (hinted := _options_as_hints(stated)) != stated:
        other, _ = fitted(hinted)
        if not set(_aliases(peaks, other)) <= set(_aliases(peaks, fit)):
            preferred = other
    return Search(
        _aliases(peaks, fit),
        profile.squares,
        profile.chance,
        fit.p if np.isfinite(peaks.scores).any() else None,
        fit,
        _unseen_below(peaks, fit, stated),
        ghost,
        preferred,
    )


def _options_as_hints(stated: StatedProtocol) -> StatedProtocol:
    acceleration, gap = (
        each and Stated(each.value, "sidecar") for each in (stated.acceleration, stated.gap)
    )
    return replace(stated, acceleration=acceleration, gap=gap, shift=None)


def _aliases(peaks: Peaks, fit: ProtocolFit) -> tuple[Alias, ...]:
    """The strongest first. One that lies between two rows is listed at both."""
    found = set()
    for lag, position in fit.seen:
        rows = round(position) + np.arange(-1, 2)
        excess = np.nan_to_num(peaks.at(peaks.excess, lag, rows)).clip(0)
        p = single_p(peaks.at(peaks.excess / peaks.error, lag, rows))
        for at in np.argsort(-excess)[:2]:
            is_second = excess[at] > excess.max() / 4 and p[at] < FALSE_ALARM_RATE
            if at == excess.argmax() or is_second:
                found.add(Alias(int(rows[at]), lag, round(math.sqrt(excess[at]), 4), float(p[at])))
    return tuple(sorted(found, key=lambda each: (-each.rms, each)))


def _ghost(
    profile: OffsetProfile,
    peaks: Peaks,
    fit: ProtocolFit,
    mean: Array,
    mask: Array,
    stated: StatedProtocol,
) -> Alias | None:
    within = [each for each in _aliases(peaks, fit) if not each.slices]
    if not within or fit.is_period_stated:
        return None
    strongest = within[0]
    is_half_way = strongest.rows >= min(stated.encoded_rows, stated.rows) / 2 - ROUNDING_ROWS
    is_ghost = could_be_ghost(profile, mean, mask, strongest.rows, strongest.rms, is_half_way)
    return strongest if is_ghost else None


def _without_rows(peaks: Peaks) -> Peaks:
    """With no evidence for an alias within slices."""
    scores = peaks.scores.copy()
    scores[0] = scores[0].clip(max=0)
    return replace(peaks, scores=scores)


def _unseen_below(peaks: Peaks, fit: ProtocolFit, stated: StatedProtocol) -> float | None:
    limits = peaks.excess.clip(0) - special.ndtri(FALSE_ALARM_RATE) * peaks.error
    sought = []
    if not any(lag == 0 for lag, _ in fit.seen):
        longest, shortest = stated.encoded_rows / np.array(_COMMON_ACCELERATIONS)
        if stated.period and stated.is_accelerated:
            longest = shortest = stated.period
        # Oversampling that nothing states, or a crop, moves the alias further out.
        periods = np.arange(shortest - 0.5, SILENT_OVERSAMPLING * longest + 0.5, 0.5)
        sought += peaks.at(limits, 0, periods).tolist()
    if stated.gap and stated.is_multiband and not fit.shows_gap:
        shifts = np.arange(-stated.rows, stated.rows + 1) / 2
        sought += peaks.at(limits, int(stated.gap.value), shifts).tolist()
    known = [each for each in sought if math.isfinite(each)]
    return round(math.sqrt(max(known)), 3) if known else None
