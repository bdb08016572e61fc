"""The names of a run's output files."""

import re
from pathlib import Path

_SUFFIXES = (
    r"part-(mag|phase)_bold\.(nii\.gz|json)",
    r"(mask|gfactor|desc-(thermal|observed)_std|desc-thermal_share|desc-strongest_corr)(_se)?\.nii\.gz",
    r"seed-\d+(_stat-\w+_desc-(induced|observed)_corr(_se)?\.nii\.gz|\.json|\.png)",
    r"seed-\d+_desc-leakage\.(nii\.gz|png)",
    r"seed-\d+_stat-\w+_connectivity\.nii\.gz",
    r"(connectivity|regions|stat-\w+_relmat)\.tsv",
    r"aliasing-estimate(\.html|\.json|_pairs\.tsv|_corr\.nii\.gz)",
    r"space-[A-Za-z0-9]+_(mask|gfactor|desc-\w+_(std|share|corr)|seed-\d+_[\w-]+)\.nii\.gz",
    r"desc-motion_timeseries\.tsv",
    r"pipeline\.json|model\.nc|summary\.json|report\.html|README\.txt",
)
INDEX = "README.txt"
MODEL = "model.nc"
PIPELINE = "pipeline.json"


def stem_of(name: str) -> str:
    known = (".h5", ".hdf5", ".mrd", ".ismrmrd", ".npy", ".npz", ".mat", ".cfl", ".hdr", ".dat")
    if image := re.fullmatch(r"(?i)(.*)\.nii(\.gz)?", Path(name).name):
        return image[1]
    return Path(name).stem if Path(name).suffix.lower() in known else Path(name).name


def owned_by(stem: str, series: bool = True) -> str:
    """A pattern for every file that a command may write for this run, and no other."""
    return f"{re.escape(stem)}_({'|'.join(_SUFFIXES[not series :])})"


def series_name(stem: str, part: str) -> str:
    return f"{stem}_part-{part}_bold.nii.gz"


def next_seed_number(folder: Path, stem: str) -> int:
    matches = (
        re.match(rf"{re.escape(stem)}_seed-(\d+)[_.]", path.name) for path in folder.iterdir()
    )
    return 1 + max((int(match[1]) for match in matches if match), default=0)
