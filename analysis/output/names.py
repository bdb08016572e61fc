"""The names of a run's output files."""

import re
from pathlib import Path

from analysis.output import outputs


def stem_of(name: str) -> str:
    known = (".h5", ".hdf5", ".mrd", ".ismrmrd", ".npy", ".npz", ".mat", ".cfl", ".hdr", ".dat")
    if image := re.fullmatch(r"(?i)(.*)\.nii(\.gz)?", Path(name).name):
        return image[1]
    return Path(name).stem if Path(name).suffix.lower() in known else Path(name).name


def owned_by(stem: str, series: bool = True) -> str:
    """A pattern for every file that a command may write for this run, and no other."""
    others = () if series else (outputs.SERIES, outputs.SIDECAR)
    patterns = [each.pattern for each in outputs.OUTPUTS if each not in others]
    return f"{re.escape(stem)}_({'|'.join(patterns)})"


def series_name(stem: str, part: str) -> str:
    return outputs.SERIES.name(stem, part=part)


def next_seed_number(folder: Path, stem: str) -> int:
    matches = (
        re.match(rf"{re.escape(stem)}_seed-(\d+)[_.]", path.name) for path in folder.iterdir()
    )
    return 1 + max((int(match[1]) for match in matches if match), default=0)
