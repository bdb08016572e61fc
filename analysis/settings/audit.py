"""One value that describes an audit."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from ammust import InputError
from ammust.describing import describe_fields
from analysis.settings import groups
from analysis.settings.declaring import Declared, declared, given, group

DECLARED = declared(*groups.AUDIT)
BY_FLAG = {each.long_flag[2:]: each for each in DECLARED.values()}
_SYNONYMS = {"sensitivities": "maps", "sensitivity-axes": "maps-axes", "method-settings": "set"}


def declared_as(name: str) -> Declared | None:
    """A setting by its name or flag, as typed in Python or in a table's heading."""
    flag = re.sub(r"[_ ]", "-", name.lower().lstrip("-"))
    return BY_FLAG.get(_SYNONYMS.get(flag, flag))


@group
class Settings(
    groups.RegionSettings, groups.SeedSettings, groups.PipelineSettings, groups.ImageSettings,
    groups.MethodChoice, groups.MethodSettings, groups.SmoothingSettings, groups.ProtocolSettings,
    groups.CorrectionSettings, groups.UndersamplingSettings, groups.ArraySettings,
    groups.LayoutSettings, groups.ReplicaSettings, groups.SliceSignalSettings,
    groups.PreprocessingSettings, groups.TaskSettings, groups.OwnStepSettings,
):  # fmt: skip
    """All that decides an audit's results, apart from its input file.

    Each field is a flag of `ammust audit` with underscores, such as `high_pass=0.01`; `--set` is
    `method_settings`. Files may also be given in memory, as images, mappings or arrays.
    """

    def changed(self, **options: Any) -> "Settings":
        """A copy with other values.

        Parameters
        ----------
        **options
            Fields, or whole parts: `pipeline` (a `Pipeline`), `layout` (a `recon.Layout`),
            `corrections` (a `recon.Corrections`) or `method` (a `recon.Method`).

        Returns
        -------
        Settings
            The copy.
        """
        values = {}
        for name, value in _flattened(options):
            if (known := declared_as(name)) is None:
                close = get_close_matches(name, DECLARED, 1)
                hint = f"Did you mean `{close[0]}`?" if close else "`analysis.Settings` lists them."
                raise InputError(f"{name!r} is no option. {hint}")
            values[known.name] = _as_typed(known, value)
        return replace(self, **values)

    def to_dict(self) -> dict[str, Any]:
        """The fields that differ from their defaults, for JSON.

        Returns
        -------
        dict
            `Settings(**that)` restores them, except for what was given in memory.
        """
        return {name: _plain(value) for name, value in given(self, Settings).items()}


describe_fields(Settings, {name: each.in_words for name, each in DECLARED.items()})


def _flattened(options: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        if name not in ("pipeline", "layout", "corrections", "method") or isinstance(value, str):
            yield name, value
        elif is_dataclass(value):
            values = ((each, getattr(value, each.name)) for each in fields(value))
            own = {f.name: v for f, v in values if type(v) is not type(f.default) or v != f.default}
            own |= {f"no_{key}": not own.pop(key) for key in ("regrid", "shot_gains") if key in own}
            if name == "method":
                yield name, value.name  # type: ignore[union-attr]
                if "function" in own:
                    yield "command", own.pop("function")
                shared = ("noise", "sensitivities", "sensitivity_axes")
                yield from ((key, own.pop(key)) for key in shared if key in own)
                own = {"method_settings": own}
            yield from own.items()
        elif value is not None:
            raise InputError(
                f"`{name}` cannot be a {type(value).__name__}. Give the class's object."
            )


def _as_typed(known: Declared, value: Any) -> Any:
    """Several numbers become one text, so that a study's record has one form for each value."""

    def text(value: Any) -> Any:
        return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)

    if value is None:
        return known.default
    if not known.is_repeatable:
        is_several = isinstance(value, list | tuple) and "FILE" not in known.metavar
        return text(value) if is_several else value
    if known.name in ("atlas", "atlas_names"):
        # One atlas stays one value, and images stay images.
        if isinstance(value, list | tuple) and len(value) == 1:
            return value[0]
        return value
    if isinstance(value, Mapping):
        if held := [key for key, each in value.items() if hasattr(each, "__array_function__")]:
            raise InputError(f"`{held[0]}` is an array. Save it as .npy, and give that file.")
        return [f"{key}={text(each)}" for key, each in value.items()]
    value = str(value) if isinstance(value, Path) else value
    parts = (
        value.split(";") if isinstance(value, str) else getattr(value, "tolist", lambda: value)()
    )
    is_one_point = known.name.startswith("seed") and all(isinstance(p, int | float) for p in parts)
    return [each.strip() for each in map(text, [parts] if is_one_point else parts) if each.strip()]


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if getattr(value, "shape", None) == ():
        return value.item()
    if isinstance(value, str | Path):
        return str(value)
    return value if isinstance(value, int | float) else "given in Python"


def numbers(text: Any, name: str, counts: tuple[int, ...], kind: type) -> tuple[Any, ...]:
    words = re.sub(r"[][(),]", " ", str(text)).replace("−", "-").split()
    try:
        if len(words) in counts:
            return tuple(map(kind, words))
    except ValueError:
        pass
    wanted = f"{' or '.join(map(str, counts))} {'whole ' * (kind is int)}numbers"
    raise InputError(f"`{name}` takes {wanted} separated by commas, not {text!r}.")
