"""The names of BIDS files."""

import re
from pathlib import Path


def entities_of(name: str) -> dict[str, str]:
    """Run and echo numbers lose their leading zeros."""
    pairs = (part.split("-", 1) for part in name.split(".")[0].split("_") if "-" in part)
    return {
        key: str(int(value)) if key in ("run", "echo") and value.isdecimal() else value
        for key, value in pairs
    }


def space_named(path: Path | str) -> str | None:
    """The space in a file's name, with its cohort as in MNIPediatricAsym+2."""
    name = Path(path).name
    if found := re.search(r"(?:^|_)space-([A-Za-z0-9+]+)", name) or re.search(
        r"(?:^|_)tpl-([A-Za-z0-9+]+)", name
    ):
        cohort = entities_of(name).get("cohort")
        return f"{found[1]}+{cohort}" if cohort and "+" not in found[1] else found[1]
    found = re.search(r"FSLMNI152|MNI152NLin[A-Za-z0-9]+", name)
    return found[0].replace("FSLMNI152", "MNI152NLin6Asym") if found else None


def space_typed(text: str) -> tuple[str, str | None]:
    """The space and the resolution, from fMRIPrep's MNIPediatricAsym:cohort-2:res-1 or the like."""
    name, *modifiers = re.split(r"[:_](?=(?:cohort|res|resolution)-)", text.strip())
    entities = entities_of("_".join(modifiers))
    name = name.removeprefix("space-").removeprefix("tpl-")
    if "cohort" in entities:
        name = f"{name}+{entities['cohort']}"
    return name, entities.get("res", entities.get("resolution"))
