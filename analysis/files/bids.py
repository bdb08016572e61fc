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
    found = re.search(
        r"(?:^|_)(?:space|tpl)-([A-Za-z0-9]+)|(FSLMNI152|MNI152NLin[A-Za-z0-9]+)", Path(path).name
    )
    return found and (found[1] or found[2].replace("FSLMNI152", "MNI152NLin6Asym"))
