"""A message names a setting as Python does, in backticks. Terminals and files show its flag."""

import re
from collections.abc import Mapping
from typing import Any

from analysis.settings import commands, groups
from analysis.settings.declaring import declared

_OF_COMMANDS = (
    commands.StudySettings,
    commands.ManyRuns,
    commands.BidsSettings,
    commands.ComparedProtocols,
    commands.SimulationSettings,
)
_FLAGS = {name: each.long_flag for name, each in declared(*_OF_COMMANDS, *groups.AUDIT).items()} | {
    "sensitivities": "--maps",
    "sensitivity_axes": "--maps-axes",
    "acceleration": "--accelerate",
    "caipi_shifts": "--caipi-shift",
    "regrid=False": "--no-regrid",
    "shot_gains=False": "--no-shot-gains",
    "flipped=True": "--flipped",
    "flipped=False": "--not-flipped",
}
_MESSAGES = ("headline", "finding", "warnings", "assumptions")


def as_flags(message: str) -> str:
    def flag(match: re.Match[str]) -> str:
        whole, name, value = match.groups()
        if whole in _FLAGS:
            return _FLAGS[whole]
        if name in _FLAGS:
            return _FLAGS[name] if value == "True" else f"{_FLAGS[name]} {value}"
        return f"--set {whole}" if value else match[0]

    return re.sub(r"`(([a-z][a-z0-9_]*)(?:=([^`\s]+))?)`", flag, message)


def with_flags(summary: Mapping[str, Any]) -> dict[str, Any]:
    def shown(value: Any) -> Any:
        return as_flags(value) if isinstance(value, str) else list(map(as_flags, value))

    return {key: shown(value) if key in _MESSAGES else value for key, value in summary.items()}
