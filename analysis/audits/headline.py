"""The sentences that open a report: is there a problem, how large is it, and what to do.

They read the summary alone. Each size in them is that of a pair or a map in the run's files.
"""

from collections.abc import Sequence
from typing import Any

from analysis.audits.effect_size import NEGLIGIBLE
from analysis.audits.figures import NOTABLE
from analysis.audits.significance import LEVEL

Summary = dict[str, Any]

TRUST_OPENING = "Trust in this run's noise estimate:"
# Of a single voxel's correlation. A region of a few voxels has it below NEGLIGIBLE.
_FAINT = 0.05
_SMALL_SHARE_OF_HEAD = 0.05
# More would push the advice off the first screen.
_MOST_CONTRASTS = 2


def opening(summary: Summary, is_withheld: bool) -> Summary:
    """The summary's `headline`, the `details` that follow it, and the `finding` in one text."""
    of_source = summary["finding"]
    contrasts = (summary.get("task") or {}).get("contrasts", {})
    of_task = [each["finding"] for each in contrasts.values()]
    details = [of_source]
    stated = []
    if is_withheld:
        headline = _withheld(summary)
        stated = headline[:1]
    elif summary["connectivity"]:
        false_correlation, shrinkage, advice = region_sentences(summary)
        if atlases := list(summary.get("atlases", ())):
            false_correlation = f"For the atlas “{atlases[0]}”: {false_correlation}"
        headline = [false_correlation, shrinkage, advice + _about_slices(summary)]
        stated = [false_correlation, shrinkage]
        if _most_regions_are_spared(summary):
            headline.append(_beside_negligible(summary))
            stated.append(headline[-1])
        details = [verdict(summary["connectivity"]), *_smaller_regions(summary), of_source]
    else:
        headline = _of_voxels(summary)
    finding = " ".join(dict.fromkeys([*of_task, *stated, *details]))
    headline = [*of_task[:_MOST_CONTRASTS], *headline]
    details = [each for each in (*of_task, *details) if each not in headline]
    if trust := summary.get("trust"):
        # Nobody should read the figures before learning that they are poor.
        place = 0 if trust["grade"] == "poor" else len(headline)
        headline.insert(place, _trust(trust, summary["warnings"]))
    return {"headline": headline, "details": details, "finding": finding}


def _trust(trust: Summary, warnings: Sequence[str]) -> str:
    sentences = [f"{TRUST_OPENING} {trust['grade']}."]
    warned = [each for each in trust["reasons"] if each in warnings]
    # The first sentence of a warning names the fault, and the rest its remedy.
    sentences += [each.partition(". ")[0].removesuffix(".") + "." for each in warned]
    sentences += [each for each in trust["reasons"] if each not in warned]
    if warned and trust["grade"] != "none":
        sentences.append("The warnings say more.")
    return " ".join(sentences)


def region_sentences(of_regions: Summary) -> list[str]:
    """For one set of regions: its false correlation, its shrinkage, and which values to use."""
    return [_false_correlation(of_regions), _shrinkage(of_regions), _advice(of_regions)]


def _withheld(summary: Summary) -> list[str]:
    if summary["figures"]:
        cause = "A check against the data failed, so the correction could be wrong."
    else:
        cause = "Its thermal noise could not be estimated, so the size of its effect is unknown."
    return [
        "No corrected figures are given for this run.",
        cause,
        "The warnings say why, and what to do about it.",
    ]


def _of_voxels(summary: Summary) -> list[str]:
    figures = summary["figures"]
    if "share_linked" not in figures:
        return [
            "The noise was mapped.",
            "Its correlation between distant voxels was not.",
            "Add `atlas` or `spheres` to test your regions.",
        ]
    if _voxels_are_linked(summary):
        return [
            "The reconstruction makes distant voxels correlate.",
            f"From thermal noise alone, {_linked_voxels(summary)}.",
            "Large regions average most of that away. Add `atlas` or `spheres` to test yours.",
        ]
    advice = "Thermal noise still shrinks connections. Add `atlas` or `spheres` to see by how much."
    return [*_unlinked_voxels(summary), advice]


def _is_sampled(summary: Summary) -> bool:
    """A voxel's strongest sampled correlation is mostly chance."""
    obtained = summary["obtained"]
    return isinstance(obtained, dict) and obtained["strongest"] == "sampled"


def _has_typical_link(summary: Summary) -> bool:
    typical: float = summary["figures"]["magnitude_correlation_median"]
    return typical >= _FAINT and not _is_sampled(summary)


def _voxels_are_linked(summary: Summary) -> bool:
    return summary["figures"]["share_linked"] >= _SMALL_SHARE_OF_HEAD or _has_typical_link(summary)


def _linked_voxels(summary: Summary) -> str:
    figures = summary["figures"]
    share = percent(figures["share_linked"])
    limit = figures["linked_above"]
    if not _has_typical_link(summary):
        return f"{share} of the head's voxels correlate at over {limit} with a distant one"
    typical = figures["magnitude_correlation_median"]
    return (
        f"the median voxel correlates at {typical:.2f} with a distant one, and {share} of the "
        f"head at over {limit}"
    )


def _unlinked_voxels(summary: Summary) -> list[str]:
    """What was not seen is no proof of absence, so each case gives its limit."""
    figures = summary["figures"]
    limit = figures["linked_above"]
    if not summary.get("aliasing_found", True):
        return [summary["finding"]]
    if (summary.get("trust") or {}).get("grade") == "poor":
        return ["This estimate shows little correlation between distant voxels, but may miss it."]
    if limit > NOTABLE:
        return [
            "These sampled maps show no strong correlation between distant voxels.",
            f"They cannot tell one below {limit} from chance. More `replicas` lower that limit.",
        ]
    return [
        "Few voxels have a notable correlation with a distant one.",
        f"The strongest exceeds {limit} in {percent(figures['share_linked'])} of the head.",
    ]


def _beside_negligible(summary: Summary) -> str:
    """Regions that are spared say nothing of single voxels: the maps do."""
    if "share_linked" not in summary["figures"]:
        return "Single voxels were not searched."
    if _voxels_are_linked(summary):
        return f"Single voxels are affected: from thermal noise alone, {_linked_voxels(summary)}."
    return " ".join(_unlinked_voxels(summary))


def _smaller_regions(summary: Summary) -> list[str]:
    voxels = summary["effect_size"].get("matters_up_to_voxels", 0)
    if voxels <= 1:
        return []
    return [
        f"Between a block of up to {voxels:,} voxels and its alias, the false correlation would "
        f"typically reach {NEGLIGIBLE}."
    ]


def _false_correlation(of_regions: Summary) -> str:
    tested = of_regions["connectivity"]
    largest = tested["most_induced"]
    pair = " and ".join(f"“{name}”" for name in largest["regions"])
    size = counted(of_regions["effect_size"]["region_voxels"], "voxel")
    affected = tested["noticeable_pairs"]
    if not affected:
        most = "below 0.001"
        if abs(largest["induced"]) >= 0.001:
            most = f"at most {abs(largest['induced']):.3f}"
        return f"False correlation between these regions (median {size}) is negligible: {most}."
    value = f"{largest['induced']:+.2f}".replace("-", "−")
    if abs(largest["induced"]) > 1:
        pair += " (over 1, because they vary less than their predicted noise)"
    if affected == 1:
        among = "" if tested["pairs"] == 1 else f" It is negligible in the {_other_pairs(tested)}."
        return f"Shared thermal noise adds a false correlation of {value} between {pair}.{among}"
    which = f"{affected:,} of {tested['pairs']:,} pairs of regions"
    extent = f"Shared thermal noise adds a false correlation of {NEGLIGIBLE} or more to {which}."
    if _most_regions_are_spared(of_regions):
        extent = f"False correlation is negligible (below {NEGLIGIBLE}) in all but {which}."
    return f"{extent} The largest is {value}, between {pair}."


def _most_regions_are_spared(of_regions: Summary) -> bool:
    worst_of_median_region: float = of_regions["effect_size"]["induced"]
    return worst_of_median_region < NEGLIGIBLE or not of_regions["connectivity"]["noticeable_pairs"]


def _other_pairs(tested: Summary) -> str:
    return f"other {tested['pairs'] - 1:,} pairs of regions"


def _shrinkage(of_regions: Summary) -> str:
    tested = of_regions["connectivity"]
    noisy = of_regions["attenuation"]["mostly_noise"]
    sentences = []
    if noisy:
        which = f"{noisy:,} of the {tested['regions']:,} regions"
        if noisy == tested["regions"]:
            which = "All of the regions"
        verb = "holds" if noisy == 1 else "hold"
        sentences.append(f"{which} {verb} little but thermal noise, which hides connections.")
    if shrinkage := tested["shrinkage"]:
        subject = "Among the others, it" if noisy else "Thermal noise"
        least, median, largest = (percent(shrinkage[key]) for key in ("least", "median", "largest"))
        size = median if least == largest else f"{median} in the median pair"
        if median != largest:
            size += f", and by {largest} in the worst"
        sentences.append(f"{subject} shrinks correlations by {size}.")
    return " ".join(sentences)


def _advice(of_regions: Summary) -> str:
    tested = of_regions["connectivity"]
    advice = of_regions["attenuation"]["advice"]
    by_q = "Test connections by the q of the corrected matrix"
    if advice == "too_noisy":
        return f"{by_q}. To compare their sizes, use larger regions or pool runs."
    if advice == "disattenuated":
        return f"{by_q}, and compare their sizes in the disattenuated one."
    across = "Use the disattenuated one only to compare protocols or sites."
    if tested["noticeable_pairs"] or tested["has_slice_signal"]:
        return f"Use the corrected matrix and its q. {across}"
    return f"The observed (Pearson) matrix will do. {across}"


def _about_slices(summary: Summary) -> str:
    tested = summary["connectivity"]
    if not tested["has_slice_signal"] or tested["slice_signal_removed"]:
        return ""
    return " Add `remove_slice_signal=True`, because simultaneous slices share a signal."


def verdict(tested: Summary) -> str:
    """What the correction does to the count of significant pairs."""
    before = tested["significant_uncorrected"]
    removed = tested["only_uncorrected"]
    kept = before - removed
    pairs = f"Of {tested['pairs']:,} pairs of regions, {f'{before:,}' if before else 'none'} would"
    if tested["pairs"] == 1:
        pairs = "The two regions would" if before else "The two regions would not"
    sentences = [f"{pairs} be called connected without correction (q < {LEVEL})."]
    if removed and kept:
        sentences.append(f"The correction removes {removed:,} of those, and leaves {kept:,}.")
    elif before:
        them = "that one" if before == 1 else "them all"
        sentences.append(f"The correction {'removes' if removed else 'leaves'} {them}.")
    if revealed := tested["significant"] - kept:
        subject = "It also" if before else "The correction"
        sentences.append(f"{subject} reveals {counted(revealed, 'connection')}.")
    if leaked := tested["leakage_could_explain"]:
        sentences.append(
            "Signal that leaks or blurs between regions could explain "
            f"{counted(leaked, 'significant connection')}."
        )
    return " ".join(sentences)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def percent(share: float) -> str:
    """Rounding never makes it none or all."""
    if share < 0.01:
        return "less than 1%"
    if share > 0.99:
        return "over 99%"
    return f"{share:.0%}"


def joined(parts: Sequence[str]) -> str:
    """As in "a, b and c"."""
    if len(parts) < 2:
        return "".join(parts)
    return f"{', '.join(parts[:-1])} and {parts[-1]}"
