"""What a study's summary says in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from analysis.audits.headline import counted
from analysis.audits.significance import LEVEL
from analysis.files.tables import listed
from analysis.studies.differences import Comparison
from analysis.studies.inference import FEWEST_SUBJECTS
from analysis.studies.overview import FEWEST_TO_COMPARE, Audited
from analysis.studies.protocols import differing, values_in_words

Facts = Mapping[str, Any]
_MOST_SPELLED_OUT = 4
# From here on, a share is written as 100%.
_NEARLY_ALL = 0.995


def headline(summary: Facts) -> Iterator[str]:
    failed = len(summary["failures"])
    audited = f"Audited {summary['runs'] - failed} of {counted(summary['runs'], 'run')}"
    yield f"{audited}; {failed} failed." if failed else f"{audited}."
    if not summary["protocols"]:
        return
    if summary["protocols"][0]["runs"] < FEWEST_TO_COMPARE and not summary["stand_out"]:
        yield f"Telling which runs stand out takes {FEWEST_TO_COMPARE} runs of one protocol."
    else:
        yield f"Runs that stand out: {len(summary['stand_out']) or 'none'}."
    if summary["groups"]:
        yield from _of_largest_group(summary["groups"])
    else:
        yield "No run has connections. Those take `atlas` or `spheres`, and noise figures."
    compared = summary["differences"]
    yield from (of_difference(each, compared) for each in compared[:_MOST_SPELLED_OUT])
    if rest := len(compared[_MOST_SPELLED_OUT:]):
        yield f"The report has {counted(rest, 'further comparison')}."


def of_difference(facts: Facts, all_differences: Sequence[Facts] = ()) -> str:
    names = f"{facts['group']} and {facts['reference']}{scope(facts, all_differences)}"
    if not facts["is_comparable"]:
        return f"{names} are not compared, since their task, cleaning or regions differ."
    if not facts["pairs"]:
        return f"To compare {names} takes {FEWEST_SUBJECTS} subjects in each."
    before = facts["significant_uncorrected"]
    after = facts["significant"]
    left = facts["pairs"] - facts["pairs_disattenuated"]
    limit = (
        f" In {left:,} of {counted(facts['pairs'], 'pair')} a region is nearly all noise. "
        "There the attenuation is unknown, and only opposite signs count as a difference."
        if left
        else ""
    )
    if not before and not after:
        return f"No connection differs between {names}, with or without thermal noise.{limit}"
    verb = "differs" if before == 1 else "differ"
    sentence = (
        f"Between {names}, {counted(before, 'connection')} {verb} before thermal noise is taken "
        f"out, and {after:,} after."
    )
    if round(share := facts["share_explained"] or 0, 2):
        amount = f"{share:.0%} or more" if left and share < _NEARLY_ALL else f"{share:.0%}"
        sentence += f" The noise explains {amount} of the squared difference."
    return sentence + limit


def scope(facts: Facts, among: Sequence[Facts]) -> str:
    """The protocol, task and atlas in brackets, as far as they tell it from the others."""
    parts = [
        f"{key} {facts[key]}"
        for key in ("protocol", "task", "atlas")
        if facts.get(key)
        and len({each[key] for each in among if each.get("is_comparable", True)}) > 1
    ]
    return f" ({', '.join(parts)})" if parts else ""


def _of_largest_group(groups: Sequence[Facts]) -> Iterator[str]:
    number, group = max(enumerate(groups, 1), key=lambda each: each[1]["subjects"])
    start = f"In group {number}{scope(group, groups)}, the" if len(groups) > 1 else "The"
    everyone = {1: "the one subject", 2: "both subjects"}.get(
        group["subjects"], f"all {group['subjects']} subjects"
    )
    induced = group["induced_in_all"]
    share = f"{induced:,}" if induced else "none"
    pairs = counted(group["pairs"], "connection")
    yield f"{start} protocol induces {share} of {pairs} in {everyone}."
    if group["tested"]:
        yield (
            f"Significant over subjects (q < {LEVEL}): {group['significant_uncorrected']:,} before "
            f"correction, and {group['significant']:,} after it."
        )
        if group["made"] or group["only_corrected"]:
            made = counted(group["made"], "connection") if group["made"] else "no connection"
            hidden = f"{group['only_corrected']:,}" if group["only_corrected"] else "none"
            yield f"The reconstruction makes {made} and hides {hidden}."
            if others := group["only_uncorrected"] - group["made"]:
                yield (
                    f"For {others:,} more, little is induced, but fewer discoveries make the "
                    "threshold stricter."
                )
            yield "Test the group's connections by the q of `corrected` in study-connections.tsv."
    elif group["subjects"] < FEWEST_SUBJECTS:
        yield f"A test over subjects takes {FEWEST_SUBJECTS} subjects."


def protocol_warnings(protocols: Sequence[Sequence[Audited]]) -> Iterator[str]:
    if len(protocols) > 1:
        facts = [each[0].protocol for each in protocols]
        how = [f"{key} ({values_in_words(key, facts)})" for key in differing(facts)]
        yield (
            f"The runs have {len(protocols)} protocols, which are not pooled. They differ in "
            f"{listed(how, 6)}."
        )
    records = [each.record for group in protocols for each in group]
    if len(versions := {(each.ammust_version, each.format_version) for each in records}) > 1:
        yield (
            f"The runs were audited by {len(versions)} releases of AMMUST, whose results may "
            "differ. To audit all with this one, give `overwrite=True`."
        )


def group_warnings(groups: Sequence[Facts], unused_runs: int) -> Iterator[str]:
    by_protocol: dict[int, list[Facts]] = {}
    for each in groups:
        by_protocol.setdefault(each["protocol"], []).append(each)
    for own in by_protocol.values():
        if len({frozenset(each["runs"]) for each in own}) > 1:
            sets = [f"{each['atlas']} in {counted(len(each['runs']), 'run')}" for each in own]
            yield (
                "Runs of one protocol have different sets of regions, which are not pooled: "
                f"{listed(sets, 6)}."
            )
    if groups and unused_runs:
        yield (
            f"The group tests leave out {counted(unused_runs, 'run')} without regions or noise "
            "figures."
        )
    for number, each in enumerate(groups, 1):
        if each["region_files"] > 1:
            yield (
                f"Group {number} takes its regions from {each['region_files']} different files, "
                "and matches them by name. That is right only if they are the same regions."
            )
        if each["incomplete_pairs"]:
            pairs = counted(each["incomplete_pairs"], "pair")
            yield f"In group {number}, some subjects lack a region of {pairs}."


def comparison_warnings(found: Sequence[Comparison], differences: Sequence[Facts]) -> Iterator[str]:
    for own in found:
        other = next((each for each in found if each.groups.keys() - own.groups.keys()), None)
        if len(own.groups) > 1 or other is None:
            continue
        [(label, runs)] = own.groups.items()
        how = own.obstacles(other)
        yield (
            f"Group {label} has {counted(len(runs.members), 'run')} that no other group can be "
            f"compared with, since they differ in {listed(how, 6)}. That would pass for a "
            "difference between the groups."
        )
    for names in dict.fromkeys(
        (each["group"], each["reference"]) for each in differences if each["subjects_in_both"]
    ):
        yield (
            f"Some subjects are in both {' and '.join(names)}. The test takes the groups as "
            "independent, and may miss what a paired one would find."
        )
