"""From a file of any format to its reader."""

from pathlib import Path

from ammust import InputError
from recon.data.scan import Scan
from recon.files.array_files import arrays_in, choose_array
from recon.files.detection import detect_format, reading
from recon.plugins import load_plugins
from recon.readers.arrays.bare import scan_from_array
from recon.readers.arrays.bare_epi import USUAL_NAMES
from recon.readers.assembly.lines import LineFile
from recon.readers.assembly.relabelling import relabel
from recon.readers.assembly.selection import echoes_in
from recon.readers.assembly.series import scan_from_lines
from recon.readers.contract import Reader, Request
from recon.readers.layout import Layout
from recon.readers.mrd.fastmri import read_fastmri
from recon.readers.mrd.opening import open_mrd
from recon.readers.siemens.twix import scan_from_twix


def _identity(request: Request) -> str:
    status = request.path.stat()
    return repr(
        (
            request.path.resolve(),
            status.st_size,
            status.st_mtime_ns,
            request.layout,
            request.variable,
        )
    )


class _Ismrmrd(Reader):
    kind, endings = "ISMRMRD", (".h5", ".hdf5", ".mrd", ".ismrmrd")
    assemble = staticmethod(scan_from_lines)

    def __init__(self) -> None:
        # A command counts the echoes and then reads, and indexing the lines twice would be slow.
        self._counted: dict[str, LineFile] = {}

    def accepts(self, path: Path) -> bool:
        return detect_format(path).startswith(self.kind)

    def open(self, request: Request) -> LineFile:
        reason = f"{request.path.name} is ISMRMRD, whose datasets `variable` picks."
        request.layout.refuse(["measurement"], reason)
        return open_mrd(request.path, request.variable)

    def _lines(self, request: Request) -> LineFile:
        relabel(file := self.open(request), request.layout)
        return file

    def read(self, request: Request) -> Scan:
        request.refuse_axes(self.kind)
        opened = self._counted.pop(_identity(request), None)
        return self.assemble(opened or self._lines(request), request.layout)

    def echoes(self, request: Request) -> int:
        file = self._lines(request)
        self._counted = {_identity(request): file}
        return max(len(echoes_in(file)), 1)


class _Twix(_Ismrmrd):
    kind, endings = "Siemens twix", (".dat",)  # type: ignore[assignment]
    assemble = staticmethod(scan_from_twix)

    def open(self, request: Request) -> LineFile:
        # Imported here because twixtools takes over half a second to load.
        from recon.readers.siemens.twix_file import TwixFile

        if request.variable is not None:
            raise InputError(
                f"{request.path.name} has no variables. Choose with `measurement` instead."
            )
        return TwixFile(request.path, request.layout.measurement)


class _FastMri(Reader):
    def accepts(self, path: Path) -> bool:
        return detect_format(path) == "fastMRI"

    def read(self, request: Request) -> Scan:
        request.refuse_axes("fastMRI")
        return read_fastmri(request.path, request.layout)


class _Arrays(Reader):
    endings = (".npy", ".npz", ".mat", ".cfl")

    def accepts(self, path: Path) -> bool:
        return True

    def read(self, request: Request) -> Scan:
        path, layout, variable = request.path, request.layout, request.variable
        arrays = arrays_in(path, detect_format(path))
        navigators = layout.navigators or USUAL_NAMES["navigators"]
        others = {name: each for name, each in arrays.items() if name != navigators}
        chosen = choose_array(path, arrays if variable else others or arrays, variable)
        return scan_from_array(path.name, chosen, request.axes, request.domain, layout, arrays)


_READERS: list[Reader] = [_Ismrmrd(), _Twix(), _FastMri(), _Arrays()]


def register_reader(reader: Reader) -> None:
    """Make a format known to `read` and to every command.

    Parameters
    ----------
    reader : Reader
        It is asked before the readers that were registered earlier.
    """
    _READERS.insert(0, reader)


def raw_endings() -> tuple[str, ...]:
    load_plugins()
    return tuple(ending for each in _READERS for ending in each.endings)


def _reader_of(path: Path) -> Reader:
    load_plugins()
    return next(each for each in _READERS if each.accepts(path))


def echoes_of(path: str | Path, layout: Layout | None = None, variable: str | None = None) -> int:
    with reading(path := Path(path)):
        return _reader_of(path).echoes(Request(path, layout or Layout(), variable))


def read_raw(request: Request) -> Scan:
    with reading(request.path):
        return _reader_of(request.path).read(request)
