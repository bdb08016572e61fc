"""Which of the given settings suit which kind of input."""

from pathlib import Path
from typing import Any

from ammust import InputError
from analysis.noise.model import NOISE_SOURCES
from analysis.settings.audit import DECLARED, Settings
from analysis.settings.declaring import InputKind, given
from recon.plugins import load_plugins


def kind_of(path: Path) -> InputKind:
    return "images" if path.name.lower().endswith((".nii", ".nii.gz")) else "raw"


def applies_to(name: str, value: Any) -> InputKind | None:
    """The one kind of input that a setting suits with this value; None if it suits both."""
    if name != "noise":
        return DECLARED[name].applies_to
    if not isinstance(value, str):
        return None if value is None else "raw"
    if value == "auto":
        return None
    load_plugins()
    return "images" if value in NOISE_SOURCES else "raw"


def unsuited(settings: Settings, kind: InputKind) -> list[str]:
    """The given settings that need the other kind of input."""
    return [
        name
        for name, value in given(settings, Settings).items()
        if applies_to(name, value) not in (None, kind)
    ]


def check_suited(settings: Settings, path: Path) -> None:
    kind = kind_of(path)
    for name in unsuited(settings, kind):
        shown = (
            f"noise={settings.noise}"
            if name == "noise" and isinstance(settings.noise, str)
            else name
        )
        if kind == "raw":
            raise InputError(f"`{shown}` describes a NIfTI series, not raw data. Leave it out.")
        raise InputError(
            f"`{shown}` needs raw data, and {path.name} holds finished images. Leave it out, or "
            "give the raw file."
        )
