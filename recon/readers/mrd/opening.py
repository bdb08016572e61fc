"""Either form of an ISMRMRD file."""

from pathlib import Path

from recon.files.detection import detect_format
from recon.readers.mrd.ismrmrd_file import AcquisitionFile
from recon.readers.mrd.lines import MrdLines


def open_mrd(path: Path, dataset: str | None = None) -> MrdLines:
    if detect_format(path) == "ISMRMRD":
        return AcquisitionFile(path, dataset)
    # Imported here because the ismrmrd package takes a quarter of a second.
    from recon.readers.mrd.stream import StreamFile

    return StreamFile(path)
