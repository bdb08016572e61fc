"""From a file of any format to its raw Scan."""

from collections.abc import Sequence
from pathlib import Path

from ammust import InputError
from recon.data.scan import Scan
from recon.files.array_files import arrays_in, choose_array
from recon.files.detection import detect_format, reading
from recon.readers.arrays.bare import scan_from_array
from recon.readers.arrays.bare_epi import USUAL_NAMES
from recon.readers.assembly.lines import LineFile
from recon.readers.assembly.relabelling import relabel
from recon.readers.assembly.selection import echoes_in
from recon.readers.assembly.series import scan_from_lines
from recon.readers.layout import Layout
from recon.readers.mrd.fastmri import read_fastmri
from recon.readers.mrd.ismrmrd_file import AcquisitionFile
from recon.readers.siemens.twix import scan_from_twix

LINE_FORMATS = ("ISMRMRD", "Siemens twix")


def open_lines(
    path: Path, kind: str, layout: Layout | None = None, variable: str | None = None
) -> LineFile:
    """A file in one of LINE_FORMATS."""
    layout = layout or Layout()
    file: LineFile
    if kind == "ISMRMRD":
        layout.refuse(["measurement"], f"{path.name} is ISMRMRD, whose datasets --variable picks.")
        file = AcquisitionFile(path, variable)
    elif variable is not None:
        raise InputError(f"{path.name} has no variables. Choose with --measurement instead.")
    else:
        # Imported here because twixtools takes over half a second to load.
        from recon.readers.siemens.twix_file import TwixFile

        file = TwixFile(path, layout.measurement)
    relabel(file, layout)
    return file


def echoes_of(path: str | Path, layout: Layout | None = None, variable: str | None = None) -> int:
    """How many echoes a file holds. Each is a series of its own, chosen by `Layout.echo`."""
    with reading(path := Path(path)):
        if (kind := detect_format(path)) not in LINE_FORMATS:
            return 1
        return max(len(echoes_in(open_lines(path, kind, layout, variable))), 1)


def read_raw(
    path: Path,
    axes: str | Sequence[str] | None,
    variable: str | None,
    domain: str | None,
    layout: Layout,
) -> Scan:
    with reading(path):
        kind = detect_format(path)
        if kind in (*LINE_FORMATS, "fastMRI") and (axes or domain == "image"):
            raise InputError(
                f"{path.name} is {kind}, which describes itself. Leave out --axes and --domain."
            )
        if kind == "fastMRI":
            return read_fastmri(path, layout)
        if kind in LINE_FORMATS:
            file = open_lines(path, kind, layout, variable)
            return (scan_from_lines if kind == "ISMRMRD" else scan_from_twix)(file, layout)
        arrays = arrays_in(path, kind)
        navigators = layout.navigators or USUAL_NAMES["navigators"]
        others = {name: each for name, each in arrays.items() if name != navigators}
        chosen = choose_array(path, arrays if variable else others or arrays, variable)
        return scan_from_array(path.name, chosen, axes, domain, layout, arrays)
