"""Settings are the fields of frozen dataclasses. The command line and studies read them here."""

from dataclasses import MISSING, dataclass, field, fields
from functools import partial
from types import UnionType
from typing import Any, Literal, TypeVar, dataclass_transform, get_args, get_origin

_Group = TypeVar("_Group")
InputKind = Literal["raw", "images"]


def setting(
    default: Any,
    metavar: str | None,
    about: str,
    flag: str = "",
    kind: Any = None,
    applies_to: InputKind | None = None,
    runs_code: bool = False,
) -> Any:
    """`flag` is needed only where it is not the name with hyphens, and `kind` where Python
    callers may give more than the command line can. An empty `metavar` marks a switch.

    `applies_to` names the one kind of input that the setting suits. A setting that `runs_code` is
    taken from the command line and from Python alone, never from a table or a stored file.
    """
    declaration = {
        "metavar": metavar or "",
        "about": about,
        "flag": flag,
        "kind": kind,
        "applies_to": applies_to,
        "runs_code": runs_code,
    }
    return field(default=default, metadata=declaration)


raw_setting = partial(setting, applies_to="raw")
image_setting = partial(setting, applies_to="images")


@dataclass_transform(frozen_default=True, kw_only_default=True)
def group(kind: type[_Group]) -> type[_Group]:
    return dataclass(frozen=True, kw_only=True, eq=False)(kind)


@dataclass(frozen=True)
class Declared:
    """One setting. A `flag` without hyphens is a positional argument."""

    name: str
    flag: str
    kind: Any
    default: Any
    metavar: str
    about: str
    applies_to: InputKind | None
    runs_code: bool

    @property
    def is_repeatable(self) -> bool:
        return get_origin(self.kind) is list

    @property
    def is_required(self) -> bool:
        return self.default is MISSING

    @property
    def long_flag(self) -> str:
        return self.flag.split()[-1].split("/")[0]

    @property
    def usage(self) -> str:
        if not self.flag.startswith("-"):
            return self.metavar
        return f"{', '.join(self.flag.split())} {self.metavar}".strip()

    @property
    def help(self) -> str:
        if self.is_required:
            return self.about + " Required." * self.flag.startswith("-")
        return (
            f"{self.about} Default: {self.default}."
            if self.default and self.metavar
            else self.about
        )

    @property
    def in_words(self) -> str:
        """With the form or unit of its value."""
        return f"{self.about} Given as `{self.metavar}`." if self.metavar else self.about

    def is_default(self, value: Any) -> bool:
        if self.is_repeatable:
            return not value
        return isinstance(value, str | int | float | None) and value == self.default


def declared(*groups: type) -> dict[str, Declared]:
    found = {}
    for each in (each for kind in groups for each in fields(kind)):
        values = dict(each.metadata)
        if values["kind"] is None:
            is_optional = isinstance(each.type, UnionType)
            values["kind"] = get_args(each.type)[0] if is_optional else each.type
        if not values["flag"]:
            values["flag"] = f"--{each.name.replace('_', '-')}"
        found[each.name] = Declared(name=each.name, default=each.default, **values)
    return found


def values_of(kind: type, holder: object) -> dict[str, Any]:
    """Those of a group's settings that `holder` has."""
    return {name: getattr(holder, name) for name in declared(kind) if hasattr(holder, name)}


def given(holder: object, *groups: type) -> dict[str, Any]:
    """The settings that differ from their defaults."""
    values = ((each, getattr(holder, name)) for name, each in declared(*groups).items())
    return {each.name: value for each, value in values if not each.is_default(value)}
