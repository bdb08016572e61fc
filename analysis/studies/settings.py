"""The options of `ammust audit` as plain values, which a table may set and a worker receives."""

import inspect
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin

from ammust import InputError
from analysis.cli import groups
from analysis.cli.declaring import Options
from analysis.tables import is_number
from recon.calibration import noise_estimators, sensitivities

# By the options' names in `Options`, without those that have their default.
Settings = dict[str, Any]
_NAMED_SOURCES = ("auto", *noise_estimators.ESTIMATORS, *sensitivities.ESTIMATORS)
_SWITCH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Declared:
    name: str
    flag: str
    kind: Any
    default: Any
    metavar: str

    @property
    def is_repeatable(self) -> bool:
        return get_origin(self.kind) is list

    def parsed(self, text: str) -> Any:
        """Semicolons separate the values of a repeatable option."""
        if self.is_repeatable:
            return [each.strip() for each in text.split(";") if each.strip()]
        if self.kind not in (bool, int, float):
            return text
        if self.kind is bool and text.lower() in _SWITCH:
            return _SWITCH[text.lower()]
        if self.kind is not bool and is_number(text):
            value = float(text.replace(",", ".").replace("−", "-"))
            if self.kind is float or value.is_integer():
                return self.kind(value)
        wanted = {bool: "true or false", int: "a whole number", float: "a number"}[self.kind]
        raise InputError(f"{self.flag} takes {wanted}, not {text[:40]!r}.")


def _declarations() -> Iterator[Declared]:
    for group in groups.AUDIT:
        for name, annotation in inspect.get_annotations(group).items():
            kind, option = get_args(annotation)
            # In `Annotated`, Typer takes an option's first argument as its flag.
            flag = option.default if isinstance(option.default, str) else name
            yield Declared(
                name,
                flag.split("/")[0].lstrip("-").replace("_", "-"),
                get_args(kind)[0] if isinstance(kind, UnionType) else kind,
                getattr(group, name),
                option.metavar or "",
            )


DECLARED = {each.name: each for each in _declarations()}
BY_FLAG = {each.flag: each for each in DECLARED.values()}


def declared_as(heading: str) -> Declared | None:
    return BY_FLAG.get(re.sub(r"[_ ]", "-", heading.lower().lstrip("-")))


def settings_from(values: Mapping[str, Any], base: Path, common: Settings) -> Settings:
    """`values` over `common`. Files are found from `base`, so that any worker can open them."""
    given = {name: _anchored(DECLARED[name], value, base) for name, value in values.items()}
    merged = common | given
    return {name: value for name, value in merged.items() if value != DECLARED[name].default}


def as_options(settings: Settings, **others: Any) -> Options:
    values = {name: each.default for name, each in DECLARED.items()}
    for name, value in settings.items():
        values[name] = Path(value) if DECLARED[name].kind is Path else value
    return Options(**values, **others)


def file_in(value: object) -> Path | None:
    """The file that an anchored value names, as in FILE, FILE:VARIABLE or SETTING=FILE."""
    text = re.sub(r"^\w+=", "", value) if isinstance(value, str) else ""
    return _file_at(Path(text)) if Path(text).is_absolute() else None


def values_in(settings: Settings) -> Iterator[tuple[str, Any]]:
    for name, value in sorted(settings.items()):
        for each in value if isinstance(value, list) else [value]:
            yield name, each


def _anchored(option: Declared, value: Any, base: Path) -> Any:
    if option.name == "settings" and value:
        parts = (each.partition("=") for each in value)
        return [key + equals + _anchored_if_file(text, base) for key, equals, text in parts]
    if value is not None and option.kind is Path:
        return str(absolute(base / Path(value).expanduser()))
    if isinstance(value, str) and re.search("FILE|TABLE", option.metavar):
        return _anchored_if_file(value, base)
    return (list(value) or None) if isinstance(value, list | tuple) else value


def _anchored_if_file(text: str, base: Path) -> str:
    path = absolute(base / os.path.expanduser(text))  # noqa: PTH111
    has_ending = re.search(r"\.[A-Za-z]\w*(:[\w.]+)?$", text)
    is_file = text not in _NAMED_SOURCES and (has_ending or _file_at(path))
    return str(path) if is_file else text


def _file_at(path: Path) -> Path | None:
    candidates = (str(path), str(path).rpartition(":")[0], f"{path}.cfl")
    return next((Path(each) for each in candidates if os.path.isfile(each)), None)  # noqa: PTH113


def absolute(path: Path) -> Path:
    """The file keeps its name, also where it is a link, as in a DataLad dataset."""
    return path.resolve() if path.is_dir() else path.parent.resolve() / path.name
