"""An estimate from the images, in words."""

import math
from collections.abc import Iterator
from typing import Any

from analysis.audits.headline import counted
from analysis.files.tables import listed
from analysis.noise.estimation.estimate import NoiseEstimate, NoiseMeasurements
from analysis.noise.estimation.protocol_fit import FALSE_ALARM_RATE
from analysis.noise.estimation.search import Search
from analysis.sources.images.acquisition import Acquisition, Figure, Folding, folding_of
from analysis.sources.images.axes import AXES
from analysis.sources.images.protocol import ImageProtocol
from analysis.sources.images.trust import Concern

UNTESTED = Concern(
    "poor",
    "Aliasing could not be tested: the object or the matrix is too small, or smoothing reaches as "
    "far as the aliases. Give the unsmoothed series.",
)
_ORIGINS = {"option": "given by the user", "sidecar": "stated in the sidecar"}


def _across(protocol: ImageProtocol) -> str:
    return "acceleration across partitions" if protocol.is_3d else "multiband (SMS) factor"


def _implied(folding: Folding, protocol: ImageProtocol) -> str:
    """The protocol that the aliases alone suggest."""
    parts = []
    if folding.acceleration is None and folding.least_acceleration:
        parts.append(f"an in-plane acceleration of at least {folding.least_acceleration:.2g}")
    elif folding.acceleration and folding.acceleration > 1:
        parts.append(f"an in-plane acceleration of {folding.acceleration:g}")
    if folding.multiband:
        parts.append(f"{_across(protocol)} {folding.multiband}")
    elif folding.gap:
        parts.append(f"aliases every {folding.gap:g} slices")
    return " and ".join(parts)


def description(acquisition: Acquisition, protocol: ImageProtocol) -> str:
    """Says which figures were stated and which estimated."""
    folding = acquisition.folding
    figures = acquisition.phase_axis, acquisition.acceleration, acquisition.multiband
    is_held_back = any(each.source == "option" and each.confirmed is False for each in figures)

    def clause(name: str, figure: Figure, vague: str | None) -> str:
        if figure.source == "unknown" and is_held_back:
            return f"the {name} was neither stated nor estimated"
        if figure.source == "unknown":
            return f"the {name} was not stated, and the data do not show it"
        value = f"{figure.value:g}" if isinstance(figure.value, int | float) else figure.value
        if figure.source == "estimated":
            against = ", against the sidecar" if figure.stated is not None else ""
            return f"the {name} ({value or vague}) was estimated from the data{against}"
        verdicts = {True: " and confirmed by the data", False: " but contradicted by the data"}
        verdict = "" if figure.confirmed is None else verdicts[figure.confirmed]
        return f"the {name} ({value}) was {_ORIGINS[figure.source]}{verdict}"

    clauses = [
        clause("phase-encoding axis", acquisition.phase_axis, None),
        clause(
            "in-plane acceleration",
            acquisition.acceleration,
            f"at least {folding.least_acceleration or 1:.2g}",
        ),
        clause(_across(protocol), acquisition.multiband, f"every {folding.gap or 0:g} slices"),
    ]
    text = f"T{'; '.join(clauses)[1:]}."
    if any(each.source == "estimated" for each in figures[1:]):
        text += (
            " Estimated factors assume an uncropped image with its slices along "
            f"{AXES[protocol.slice_axis]}."
        )
    return text


def finding(
    search: Search, acquisition: Acquisition, protocol: ImageProtocol, could_hide: bool
) -> str:
    start = "Estimated from the images alone:"
    if search.p is None:
        return f"{start} aliasing could not be tested."
    if not search.aliases:
        return f"{start} no sign of aliasing{_unseen(search, acquisition, could_hide)}"
    best = search.aliases[0]
    distances = [counted(abs(best.rows), "row")] if best.rows else []
    if best.slices:
        distances.append(counted(best.slices, "slice"))
    # Further out, the test's distribution is too rough a guide to quote.
    chance = "p < 0.0001" if search.p < 1e-4 else f"p = {search.p:.2g}"
    figures = acquisition.acceleration, acquisition.multiband
    verdict = "That agrees with the stated protocol."
    if any(each.source == "estimated" and each.value != 1 for each in figures):
        verdict = f"That suggests {_implied(acquisition.folding, protocol)}."
    elif search.preferred or any(each.confirmed is False for each in figures):
        verdict = "Other aliases contradict the options given."
    elif _is_unconfirmed(acquisition):
        verdict = "That does not confirm the stated acceleration."
    return (
        f"{start} aliased voxels are correlated ({chance}), most of all {' and '.join(distances)} "
        f"apart (root mean square {best.rms:.2f}). {verdict}"
    )


def _is_unconfirmed(acquisition: Acquisition) -> bool:
    """Whether the aliases fit the stated acceleration only with oversampling or a crop."""
    figure = acquisition.acceleration
    return bool(acquisition.folding.period and figure.stated) and figure.confirmed is None


def _unseen(search: Search, acquisition: Acquisition, could_hide: bool) -> str:
    figures = acquisition.phase_axis, acquisition.acceleration, acquisition.multiband
    if any(each.confirmed is False for each in figures):
        return " where the options put it, but the data show it elsewhere."
    if could_hide:
        return ". This series could hide it."
    if search.ghost:
        return f" that a ghost could not explain. A weak one may lie {search.ghost.rows} rows away."
    if search.unseen_below is None:
        return "."
    is_stated = any(isinstance(each.stated, int | float) and each.stated > 1 for each in figures)
    verdict = "That does not rule out an acceleration."
    if is_stated:
        verdict = "Good coils can leave those of the stated protocol that weak."
    return (
        f". Any alias correlates at less than {_rounded_up(search.unseen_below)} (root mean "
        f"square). {verdict}"
    )


def _rounded_up(bound: float) -> str:
    return f"{math.ceil(100 * bound) / 100:.2f}"


def protocol_concerns(
    search: Search, acquisition: Acquisition, stated: ImageProtocol, audited: ImageProtocol
) -> Iterator[Concern]:
    """Where the data contradict what was stated, or leave the protocol open."""
    shown = _implied(folding_of(search.preferred or search.fit, audited), audited)
    shown = shown or "no in-plane acceleration"
    for name, setting, figure in (
        ("in-plane acceleration", "accelerate", acquisition.acceleration),
        (_across(audited), "multiband", acquisition.multiband),
    ):
        if figure.confirmed is not False:
            continue
        conflict = f"The {name} is stated as {figure.stated:g}, but the data suggest {shown}."
        if figure.source != "option":
            causes = "A crop, oversampling or a correction of distortion could explain it."
            yield Concern("fair", f"{conflict} The audit goes by the data. {causes}")
        elif (
            search.preferred
            and search.preferred.lattice.gap == search.fit.lattice.gap
            and (search.fit.shows_period and setting == "accelerate")
        ):
            yield Concern("fair", f"{conflict} Check `{setting}`, or leave it out.")
        else:
            yield Concern(
                "poor",
                f"{conflict} The audit goes by `{setting}`, so those aliases are not corrected. "
                "Check it, or leave it out.",
            )
    if search.preferred and stated.caipi_shift is not None and search.preferred.is_gap_stated:
        yield Concern(
            "poor",
            "The aliases across slices do not lie where `caipi_shift` puts them, and are not "
            "corrected. Check it, or leave it out.",
        )
    if stated.slices % stated.multiband and not search.fit.shows_gap and not stated.slice_times:
        yield Concern(
            "fair",
            f"No alias shows across the {stated.slices} slices along {AXES[stated.slice_axis]}, "
            f"which do not make bands of {stated.multiband}. If the slices are stacked along "
            "another axis, add SliceEncodingDirection to the sidecar.",
        )
    yield from _axis_concerns(acquisition.phase_axis, stated)
    yield from _period_concerns(search, acquisition, audited)


def _axis_concerns(axis: Figure, stated: ImageProtocol) -> Iterator[Concern]:
    if axis.confirmed is not False:
        return
    conflict = (
        f"The phase encoding is stated to run along {axis.stated}, but the aliases lie along "
        f"{AXES[3 - stated.phase_axis - stated.slice_axis]}."
    )
    if axis.source == "option":
        yield Concern(
            "poor",
            f"{conflict} The audit goes by `phase_encoding`, so they are not corrected. Check it, "
            "or leave it out.",
        )
    else:
        yield Concern("fair", f"{conflict} The audit goes by the data.")


def _period_concerns(
    search: Search, acquisition: Acquisition, protocol: ImageProtocol
) -> Iterator[Concern]:
    period, figure = acquisition.folding.period, acquisition.acceleration
    if ghost := search.ghost:
        yield Concern(
            "fair",
            f"Voxels {ghost.rows} rows apart correlate weakly (root mean square {ghost.rms:.2f}). "
            "EPI's ghost could do that as well as an alias, so it is not corrected. If the run "
            "was accelerated, say so with `accelerate`.",
        )
    if period is None:
        return
    if figure.source == "estimated" and figure.value is None and figure.stated is None:
        whole = math.ceil(protocol.encoded_rows / period)
        yield Concern(
            "good",
            f"The aliases repeat every {period:g} of the image's {protocol.rows} rows, so the data "
            f"cannot tell the acceleration. It is {whole} if phase oversampling or a crop has "
            f"taken away {whole * period - protocol.rows:.0f} rows. The correction does not depend "
            "on it.",
        )
    elif _is_unconfirmed(acquisition) and protocol.acceleration:
        source = "`accelerate`" if figure.source == "option" else "The sidecar's acceleration"
        yield Concern(
            "fair",
            f"{source} puts the aliases {protocol.encoded_rows / protocol.acceleration:.0f} rows "
            f"apart, and they lie {period:g} apart, which suggests "
            f"{_implied(acquisition.folding, protocol) or 'no in-plane acceleration'}. Unless "
            "phase oversampling or a crop explains that, check it. The audit goes by the data.",
        )


def estimate_assumptions(measured: NoiseMeasurements, estimate: NoiseEstimate) -> list[str]:
    without = ""
    if count := measured.fast.components:
        without = f", without {counted(count, 'component')} that many voxels share"
    notes = [
        "The series lies on the grid on which it was reconstructed. Motion and distortion "
        "correction move voxels off their aliases' offsets, and weaken the estimate.",
        "Thermal noise is the part of the series that is white in time and whose level is smooth "
        f"in space{without}. Some fast physiology, such as pulsation, counts as noise. The error "
        f"of the typical region's thermal variance is taken as {estimate.error:.0%}.",
    ]
    if frames := measured.spikes.frames:
        notes.append(
            "The noise estimate leaves out the frames in which a slice jumps, from a spike or a "
            f"jerk of the head: {listed([str(each) for each in frames])}, counted from 0."
        )
    if estimate.saturated:
        notes.append(
            f"In {counted(estimate.saturated, 'voxel')}, the covariance with an alias passed the "
            "estimated thermal variance, as at a sharp peak of the g-factor or a pulsating vessel. "
            "The correlation there is given as 1, which is only an upper bound."
        )
    if estimate.has_noise_frames:
        notes.append("The frames without signal set the level of the noise.")
    return notes


def methods_paragraph(summary: dict[str, Any]) -> str:
    acquisition = summary["acquisition"]
    outcome = "Aliased noise was found at the offsets of that protocol."
    if not summary["alias_offsets"]:
        outcome = "No aliased noise was modelled."
        if (bound := acquisition["unseen_alias_rms_below"]) is not None:
            outcome = (
                f"No aliased noise was seen (root mean square correlation < {_rounded_up(bound)})."
            )
    return (
        "The covariance of thermal noise was estimated from the magnitude series with AMMUST "
        f"{summary['ammust_version']}, from its temporally white part. Acquisition protocols were "
        "compared by the correlation at their aliases' offsets, at a false alarm rate of "
        f"{FALSE_ALARM_RATE:.0%}. {acquisition['description']} {outcome}"
    )
