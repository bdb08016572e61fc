"""The Reader contract."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ammust import InputError
from recon.data.scan import Scan
from recon.readers.layout import Layout


@dataclass(frozen=True)
class Request:
    """A file, and what the user says of it, as `recon.read` takes it."""

    path: Path
    layout: Layout
    variable: str | None = None
    axes: str | Sequence[str] | None = None
    domain: str | None = None

    def refuse_axes(self, kind: str) -> None:
        if self.axes or self.domain == "image":
            raise InputError(
                f"{self.path.name} is {kind}, which describes itself. "
                "Leave out `axes` and `domain`."
            )


class Reader(ABC):
    """One format of raw data. A reader describes the samples, and corrects nothing."""

    # By these a study finds the format's files in a folder.
    endings: tuple[str, ...] = ()

    def accepts(self, path: Path) -> bool:
        """Recognise the format; by default, by the `endings`.

        Parameters
        ----------
        path : Path
            A file.

        Returns
        -------
        bool
            Whether this reader should read it.
        """
        return path.name.lower().endswith(self.endings)

    @abstractmethod
    def read(self, request: Request) -> Scan:
        """Open a file.

        Parameters
        ----------
        request : Request
            The file's `path`, with the arguments of `recon.read`.

        Returns
        -------
        Scan
            Its samples, uncorrected.
        """

    def echoes(self, request: Request) -> int:
        """Count the echoes, each of which is a series of its own.

        Parameters
        ----------
        request : Request
            The file's `path`, with the arguments of `recon.read`.

        Returns
        -------
        int
            1 by default.
        """
        return 1
