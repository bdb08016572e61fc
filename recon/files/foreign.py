"""Formats that must be converted first, known by their names and first bytes."""

import re
from pathlib import Path

import h5py

_DICOM = (
    "holds finished images in DICOM. Convert the series to NIfTI with dcm2niix, and audit that."
)
_GE = "is raw data from a GE scanner. Convert it to ISMRMRD with ge_to_ismrmrd."
_PHILIPS = "is raw data from a Philips scanner. Convert it to ISMRMRD with philips_to_ismrmrd."
_PHILIPS_LIST = (
    "is a Philips .data/.list export. Save its k-space as a MATLAB or NumPy array, or export "
    ".raw, .lab and .sin, and convert those with philips_to_ismrmrd."
)
_PHILIPS_IMAGES = (
    "holds finished Philips images. Convert them to NIfTI with dcm2niix, and audit that."
)
_BRUKER = "is raw data from a Bruker scanner. Convert it to ISMRMRD with bruker_to_ismrmrd."
_BY_ENDING = {
    **dict.fromkeys((".dcm", ".ima"), _DICOM),
    **dict.fromkeys((".lab", ".sin"), _PHILIPS),
    **dict.fromkeys((".par", ".rec"), _PHILIPS_IMAGES),
    ".list": _PHILIPS_LIST,
}


def foreign_format(path: Path) -> str | None:
    """What a file or folder is, and the way on, as the rest of a sentence."""
    if path.is_dir():
        files = (each for each in sorted(path.iterdir())[:20] if each.is_file())
        return next(filter(None, map(foreign_format, files)), None)
    with path.open("rb") as file:
        start = file.read(4096)
    ending = path.suffix.lower()

    def has_beside(other: str) -> bool:
        return path.with_suffix(other).exists() or path.with_suffix(other.upper()).exists()

    if start[128:132] == b"DICM":
        return _DICOM
    if (
        b"GE_MED_NMR" in start
        or re.fullmatch(r"P\d{5}\.7(\.\w+)?", path.name)
        or _is_scan_archive(path)
    ):
        return _GE
    if ending == ".raw" and (has_beside(".lab") or has_beside(".sin") or not any(start[:512])):
        return _PHILIPS
    if ending == ".data" and has_beside(".list"):
        return _PHILIPS_LIST
    if b"Bruker BioSpin" in start or re.fullmatch(r"fid|ser|acqp|2dseq|rawdata\.job\d+", path.name):
        return _BRUKER
    return _BY_ENDING.get(ending)


def _is_scan_archive(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r") as file:
        return path.name.startswith("ScanArchive") or {"Acquisition", "ArchiveMetaData"} <= set(
            file
        )
