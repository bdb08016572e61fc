"""Which runs have the same regions, whatever their labels are called."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from analysis.studies.connectomes import Connectome

# A subject's own atlas may lose a few regions.
_LEAST_SHARED_REGIONS = 0.9


@dataclass(frozen=True, eq=False)
class RegionSet:
    """`names` are all of the members' regions, in their atlas's order."""

    names: tuple[str, ...]
    members: list[Connectome]

    @property
    def files(self) -> int:
        return len({each.atlas.content for each in self.members})

    @property
    def title(self) -> str:
        atlas = self.members[0].atlas
        return atlas.name or (atlas.file if self.files == 1 else f"{self.files} files")

    def by_subject(self) -> list[list[Connectome]]:
        subjects: dict[str, list[Connectome]] = {}
        for each in self.members:
            subjects.setdefault(each.series.run.subject, []).append(each)
        return list(subjects.values())

    def subset(self, members: Iterable[Connectome]) -> "RegionSet":
        members = list(members)
        return RegionSet(_all_names(members), members)


def region_sets(connectomes: Sequence[Connectome]) -> list[RegionSet]:
    """Regions from one file are the same. Those of different files are matched by their names.

    Any atlas numbers its labels from 1. So bare numbers match only between files that each serve
    one subject, as do copies of an atlas in each subject's own space.
    """
    by_file: dict[object, list[Connectome]] = {}
    for each in connectomes:
        by_file.setdefault((each.atlas.content, each.atlas.name), []).append(each)
    sets: list[_Candidate] = []
    for candidate in sorted(map(_Candidate.of, by_file.values()), key=lambda c: -len(c.names)):
        if match := next((each for each in sets if each.matches(candidate)), None):
            match.take(candidate)
        else:
            sets.append(candidate)
    order = {each: place for place, each in enumerate(connectomes)}
    members = [sorted(each.members, key=order.__getitem__) for each in sets]
    members.sort(key=lambda each: (-len(each), order[each[0]]))
    return [RegionSet(_all_names(each), each) for each in members]


@dataclass
class _Candidate:
    members: list[Connectome]
    names: set[str]
    contents: set[object]
    series: set[str]
    is_personal: bool

    @classmethod
    def of(cls, members: list[Connectome]) -> "_Candidate":
        return cls(
            members,
            set(_all_names(members)),
            {members[0].atlas.content},
            {each.series.name for each in members},
            len({each.series.run.subject for each in members}) == 1,
        )

    def matches(self, other: "_Candidate") -> bool:
        if self.series & other.series:
            return False
        if self.contents & other.contents:
            return True
        if len({each.members[0].atlas.name for each in (self, other)} - {None}) > 1:
            return False
        if len(self.names & other.names) < _LEAST_SHARED_REGIONS * len(self.names | other.names):
            return False
        are_numbers = all(name.lstrip("-").isdecimal() for name in other.names)
        return not are_numbers or (self.is_personal and other.is_personal)

    def take(self, other: "_Candidate") -> None:
        self.members += other.members
        self.names |= other.names
        self.contents |= other.contents
        self.series |= other.series
        self.is_personal &= other.is_personal


def _all_names(members: Iterable[Connectome]) -> tuple[str, ...]:
    lists = sorted(dict.fromkeys(each.all_names for each in members), key=len, reverse=True)
    return tuple(dict.fromkeys(name for each in lists for name in each))
