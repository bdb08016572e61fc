"""A short list of a run's files, in the order in which to open them."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

from analysis.output.outputs import INDEX, OUTPUTS
from analysis.settings.messages import as_flags

_WIDTH = 90


def write_index(folder: Path, stem: str, headline: Sequence[str]) -> None:
    endings = sorted(each.name.removeprefix(f"{stem}_") for each in folder.iterdir())
    lines = [f"AMMUST audit of {stem}", ""]
    lines += [*textwrap.wrap(as_flags(" ".join(headline)), _WIDTH), ""]
    for output in OUTPUTS:
        written = [each for each in endings if re.fullmatch(output.pattern, each)]
        if len(written) > 1 and not output.of_regions:
            written = [output.shown]
        if written:
            lines += [f"{stem}_{each}" for each in written]
            lines += [f"    {each}" for each in textwrap.wrap(output.about, _WIDTH)]
    lines += ["", "The manual's page on outputs says how to read the maps."]
    (folder / INDEX.name(stem)).write_text("\n".join(lines) + "\n", "utf-8")
