"""The protocol that best explains the peaks, with the stated one favoured.

Each lattice has a likelihood ratio against "no alias". Their average under any prior has the mean 1
where there is no alias, so it exceeds 1/α with a probability of at most α. A protocol that was not
stated gets the prior odds α, and so wins falsely that rarely, however many are tried.
"""

import math
from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array
from ammust.lazy import special
from analysis.noise.estimation import lattices
from analysis.noise.estimation.lattices import SHIFT_STEPS, Lattice, Stated, StatedProtocol
from analysis.noise.estimation.peaks import Peaks

# Of any alias being reported in a run that has none.
FALSE_ALARM_RATE = 0.01
# That is shared between two axes, and between aliases within and across slices.
_UNSTATED_ODDS = FALSE_ALARM_RATE / 4
# Student's tails allow for the error of the scores' scale, and for rough physiology.
_DEGREES = 30
# An alias's score has a half-Cauchy distribution of this scale, unless it is too weak to show.
_USUAL_SCORE = 10.0
_UNSEEN_SHARE = 0.15
# Coils tell near voxels apart least, so the first alias is no weaker than half a later one, in RMS.
_WEAKEST_FIRST = 0.25


@dataclass(frozen=True)
class ProtocolFit:
    """`seen` lists the lattice's points that stand out, as (slices, rows). `p` is that of there
    being no alias, allowing for all protocols tried. `is_..._stated` say whether the lattice is
    one that the statement allows; where nothing is stated, that is one without such aliases.
    `implied` are the points that continue a seen alias around the ends of the field of view."""

    lattice: Lattice
    seen: tuple[tuple[int, float], ...]
    p: float
    is_period_stated: bool
    is_gap_stated: bool
    implied: tuple[tuple[int, float], ...]

    @property
    def shows_period(self) -> bool:
        """Whether an alias within slices, or two at one distance across them, measure it."""
        lags = [lag for lag, _ in self.seen]
        return 0 in lags or len(set(lags)) < len(lags)

    @property
    def seen_period(self) -> float:
        """A multiple of the lattice's, if only every second or third of its aliases stands out."""
        points = [(0, 0.0), *self.seen]
        distances = [one - other for lag, one in points for at, other in points if at == lag]
        steps = np.array(distances) / self.lattice.period
        # An alias around the ends of the field of view is no multiple of the period.
        is_whole = np.abs(steps - np.rint(steps)) * self.lattice.period <= lattices.ROUNDING_ROWS
        return self.lattice.period * max(1, math.gcd(*np.rint(steps[is_whole]).astype(int)))

    @property
    def shows_gap(self) -> bool:
        return any(lag for lag, _ in self.seen)


def single_p(scores: Array) -> Array:
    """Of scores at offsets that were fixed beforehand."""
    return special.stdtr(_DEGREES, -np.nan_to_num(scores, nan=-np.inf))


def fit_protocol(peaks: Peaks, stated: StatedProtocol) -> ProtocolFit:
    evidence = _log_likelihood_ratios(peaks.scores)
    periods = lattices.periods_to_try(stated)
    as_stated = lattices.stated_periods(stated, periods)
    unstated = lattices.any_periods(stated, periods) * _starts_strongly(peaks, periods)
    unstated *= _odds_against(stated.acceleration)
    with np.errstate(divide="ignore"):
        log_prior = np.log(as_stated + unstated)
    in_plane = log_prior + _in_plane(peaks, evidence, periods)

    stated_gaps = lattices.stated_gaps(stated)
    gaps = dict(stated_gaps)
    for gap, share in lattices.any_gaps(stated.slices).items():
        # Leaving out the gaps whose first band shows nothing only lowers the average.
        is_shown = evidence[int(gap)].max() > -math.log(FALSE_ALARM_RATE)
        if is_shown and (prior := share * _odds_against(stated.gap)):
            gaps[gap] = gaps.get(gap, 0) + prior
    tables: dict[float | None, Array] = {None: in_plane[:, None]}
    if stated_gaps:
        tables[None] = tables[None] + math.log(_UNSEEN_SHARE)
    for gap, prior in gaps.items():
        across = _across_slices(peaks, evidence, periods, gap, stated)
        tables[gap] = in_plane[:, None] + across + math.log(prior)

    totals = {gap: float(special.logsumexp(table)) for gap, table in tables.items()}
    best_gap = max(totals, key=totals.__getitem__)
    by_period = special.logsumexp(tables[best_gap], axis=1)
    posterior = np.exp(by_period - by_period.max()) / np.maximum(as_stated + unstated, 1e-300)
    is_period_stated = bool(posterior @ as_stated >= posterior @ unstated)
    best = int(np.argmax(posterior * (as_stated if is_period_stated else unstated)))
    shift = periods[best] * int(np.argmax(tables[best_gap][best])) / SHIFT_STEPS
    lattice = Lattice(float(periods[best]), best_gap, float(shift))
    is_gap_stated = best_gap is None or best_gap in stated_gaps

    # The average counts an unstated protocol at its small odds, so that it must pass 1, not 1/α.
    overall = float(special.logsumexp(list(totals.values())))
    p = math.exp(-max(overall, 0))
    if not (is_period_stated and is_gap_stated):
        p *= FALSE_ALARM_RATE
    if is_period_stated and is_gap_stated and stated.is_accelerated:
        direct, period = _at_stated_period(peaks, stated)
        if direct < min(p, FALSE_ALARM_RATE / 2) and not best_gap:
            lattice = Lattice(period, None, 0.0)
        p = min(1.0, 2 * p, 2 * direct)
    seen = _seen(peaks, lattice, stated) if p < FALSE_ALARM_RATE else ()
    implied = _implied(lattice, seen, stated)
    lattice = _refined(peaks, lattice, seen)
    return ProtocolFit(lattice, seen, p, is_period_stated, is_gap_stated, implied)


def _odds_against(stated: Stated | None) -> float:
    return 0.0 if stated and stated.origin == "option" else _UNSTATED_ODDS


def _log_likelihood_ratios(scores: Array) -> Array:
    """Of an alias at each position against none; 0 where it cannot be tested."""
    known = np.nan_to_num(scores)
    student = (1 + known**2 / _DEGREES) ** (-(_DEGREES + 1) / 2) / (
        math.sqrt(_DEGREES) * special.beta(0.5, _DEGREES / 2)
    )
    cauchy = (known > 0) * 2 / (math.pi * _USUAL_SCORE * (1 + (known / _USUAL_SCORE) ** 2))
    ratios = _UNSEEN_SHARE + (1 - _UNSEEN_SHARE) * cauchy / student
    return np.where(np.isfinite(scores), np.log(ratios), 0)


def _multiples(peaks: Peaks, periods: Array) -> Array:
    return periods[:, None] * np.arange(1, math.ceil(peaks.rows / periods[0]) + 1)


def _in_plane(peaks: Peaks, evidence: Array, periods: Array) -> Array:
    return peaks.at(evidence, 0, _multiples(peaks, periods), 0).sum(axis=1)


def _starts_strongly(peaks: Peaks, periods: Array) -> Array:
    """Otherwise the ghost of an accelerated run, at half its period, would double the factor."""
    lowest = np.nan_to_num(peaks.excess - 2 * peaks.error)
    highest = np.nan_to_num(peaks.excess + 2 * peaks.error)
    later = peaks.at(lowest, 0, _multiples(peaks, periods), 0).max(axis=1).clip(0)
    return (later == 0) | (peaks.at(highest, 0, periods, 0) >= _WEAKEST_FIRST * later)


def _across_slices(
    peaks: Peaks, evidence: Array, periods: Array, gap: float, stated: StatedProtocol
) -> Array:
    """The log of prior times likelihood ratio, as (period, shift)."""
    steps, slices = np.arange(SHIFT_STEPS), len(evidence)
    with np.errstate(divide="ignore"):
        table = np.log(lattices.stated_shifts(stated, periods))
    for band, lag in lattices.band_lags(gap, slices):
        first = periods[:, None] * (band * steps % SHIFT_STEPS / SHIFT_STEPS)
        most = math.ceil(peaks.rows / periods[0])
        for fold in range(-most - 1, most + 1):
            # Longer periods put this fold outside the image.
            count = np.searchsorted(periods, peaks.rows / max(fold, -fold - 1, 1e-9))
            offsets = first[:count] + fold * periods[:count, None]
            table[:count] += peaks.at(evidence, lag, offsets, 0)
    # Pulsation links the voxels straight above each other in slices that are acquired in turn.
    if gap not in lattices.stated_gaps(stated) and gap <= stated.interleave + 1:
        shifts = periods[:, None] * np.minimum(steps, SHIFT_STEPS - steps) / SHIFT_STEPS
        table[shifts <= 2] = -np.inf
    return table


def _at_stated_period(peaks: Peaks, stated: StatedProtocol) -> tuple[float, float]:
    """The p of the first alias, just where it is stated to be, and its position."""
    period = stated.period or stated.encoded_rows
    positions = np.arange(
        math.ceil(2 * (period - lattices.ROUNDING_ROWS)), 2 * (period + lattices.ROUNDING_ROWS)
    )
    p = single_p(peaks.at(peaks.scores, 0, positions / 2))
    return float(p.min() * len(p)), float(positions[p.argmin()] / 2)


def _seen(peaks: Peaks, lattice: Lattice, stated: StatedProtocol) -> tuple[tuple[int, float], ...]:
    """A period that does not divide the field of view can also alias around its ends."""
    points = lattice.points(stated.rows, stated.slices)
    around = [(0, stated.encoded_rows - offset) for lag, offset in points if not lag]
    points += [
        each for each in around if all(lag or abs(each[1] - offset) > 2 for lag, offset in points)
    ]
    return tuple(
        (lag, offset)
        for lag, offset in points
        if single_p(peaks.at(peaks.scores, lag, offset)) < FALSE_ALARM_RATE / 2
    )


def _implied(
    lattice: Lattice, seen: tuple[tuple[int, float], ...], stated: StatedProtocol
) -> tuple[tuple[int, float], ...]:
    """They are the same alias, but may have too few pairs to stand out on their own."""
    both_ways = [*seen, *((0, -offset) for lag, offset in seen if not lag)]

    def lies_apart(point: tuple[int, float], rows: float) -> bool:
        return any(
            lag == point[0] and abs(abs(offset - point[1]) - rows) <= 2 for lag, offset in both_ways
        )

    return tuple(
        each
        for each in lattice.points(stated.rows, stated.slices)
        if lies_apart(each, stated.encoded_rows) and not lies_apart(each, 0)
    )


def _refined(peaks: Peaks, lattice: Lattice, seen: tuple[tuple[int, float], ...]) -> Lattice:
    """With the period at the centre of the first alias, which lies between the rows tried."""
    if (0, lattice.period) not in seen:
        return lattice
    rows = round(lattice.period) + np.arange(-1.0, 2)
    # An alias between two rows has amplitudes that fall with the distance from each.
    sizes = np.sqrt(np.nan_to_num(peaks.at(peaks.excess - 2 * peaks.error, 0, rows)).clip(0))
    if not sizes.any():
        return lattice
    return Lattice(float(rows @ sizes / sizes.sum()), lattice.gap, lattice.shift)
