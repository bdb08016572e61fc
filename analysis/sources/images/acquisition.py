"""The acquisition that an audit goes by: each figure, and whether it was stated or estimated."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from analysis.noise.estimation.lattices import ROUNDING_ROWS, SILENT_OVERSAMPLING
from analysis.noise.estimation.protocol_fit import ProtocolFit
from analysis.noise.estimation.search import Search
from analysis.sources.images.axes import AXES
from analysis.sources.images.protocol import ImageProtocol


@dataclass(frozen=True)
class Figure:
    """`value` is None where nothing tells it. `confirmed` says whether the data bear out what was
    `stated`, and is None where they are silent."""

    value: float | str | None
    source: Literal["option", "sidecar", "estimated", "unknown"]
    stated: float | str | None = None
    confirmed: bool | None = None


@dataclass(frozen=True)
class Folding:
    """What a fit's aliases measure: their `period` in rows, and their `gap` in slices.

    A factor is None unless it is a whole number. Phase oversampling and a crop make it look
    smaller than it is, so `least_acceleration` is a lower bound.
    """

    period: float | None
    least_acceleration: float | None
    acceleration: float | None
    gap: float | None
    multiband: int | None


@dataclass(frozen=True)
class Acquisition:
    """`slice_gap` is the distance between slices that are excited together; None for one band."""

    phase_axis: Figure
    acceleration: Figure
    multiband: Figure
    folding: Folding
    slice_gap: int | None


def folding_of(fit: ProtocolFit, protocol: ImageProtocol) -> Folding:
    period = least = acceleration = gap = multiband = None
    if fit.shows_period:
        period = round(fit.seen_period, 1)
        least = max(1.0, protocol.encoded_rows / period)
        if least == 1 or abs(protocol.encoded_rows / round(least) - period) <= ROUNDING_ROWS:
            acceleration = float(round(least))
    if fit.shows_gap and (gap := fit.lattice.gap):
        bands = math.ceil(protocol.slices / gap)
        if abs(protocol.slices / bands - gap) < 1:
            multiband = bands
    return Folding(period, least and round(least, 2), acceleration, gap, multiband)


def _bears_out(folding: Folding, protocol: ImageProtocol) -> bool:
    """Whether the period is the stated factor's, or a little longer and no other whole one's."""
    if not folding.period or not protocol.acceleration:
        return False
    nominal = protocol.encoded_rows / protocol.acceleration
    if abs(folding.period - nominal) <= ROUNDING_ROWS:
        return True
    if folding.acceleration:
        return folding.acceleration == protocol.acceleration
    return folding.period <= SILENT_OVERSAMPLING * nominal + ROUNDING_ROWS


def acquisition_of(
    search: Search, stated: ImageProtocol, audited: ImageProtocol, is_axis_refuted: bool
) -> Acquisition:
    """`audited` differs from `stated` where the data have overruled the sidecar's axis."""
    fit, preferred = search.fit, search.preferred
    folding = folding_of(fit, audited)

    def figure(
        name: str,
        given: float | str | None,
        measured: float | str | None,
        is_shown: bool,
        agrees: bool,
    ) -> Figure:
        if given is None:
            return Figure(measured, "estimated" if is_shown else "unknown")
        if name in stated.options:
            return Figure(given, "option", given, agrees if is_shown or not agrees else None)
        if is_shown and not agrees:
            return Figure(measured, "estimated", given, False)
        return Figure(given, "sidecar", given, True if is_shown else None)

    axis = figure(
        "phase_encoding",
        AXES[stated.phase_axis] if stated.is_phase_stated else None,
        AXES[audited.phase_axis] if search.shows_axis else None,
        search.shows_axis,
        not is_axis_refuted,
    )
    acceleration = figure(
        "acceleration",
        stated.acceleration,
        folding.acceleration,
        fit.shows_period,
        (preferred or fit).is_period_stated,
    )
    if acceleration.confirmed and not _bears_out(folding, audited):
        acceleration = replace(acceleration, confirmed=None)
    # Smoothing can move the gap by half a slice, which leaves the factor as it is.
    has_stated_bands = not preferred and folding.multiband == stated.stated_across_slices
    multiband = figure(
        "multiband",
        stated.stated_across_slices,
        folding.multiband,
        fit.shows_gap,
        (preferred or fit).is_gap_stated or has_stated_bands,
    )
    gap = stated.band_gap if stated.multiband > 1 else None
    if multiband.source == "estimated" and not stated.is_3d and folding.gap:
        gap = int(folding.gap) if folding.gap.is_integer() else None
    return Acquisition(axis, acceleration, multiband, folding, gap)
