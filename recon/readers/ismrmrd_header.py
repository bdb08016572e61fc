"""The few fields of an ISMRMRD XML header that a reconstruction needs.

Nothing about the patient, the study or the site is read.
"""

from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np

from ammust import InputError


@dataclass(frozen=True)
class Extent:
    """One direction of an encoding: matrix sizes, and fields of view in mm (0 where not given)."""

    encoded: int
    encoded_fov: float
    recon: int
    recon_fov: float

    @property
    def has_fov(self) -> bool:
        return 0 < self.encoded_fov < np.inf and 0 < self.recon_fov < np.inf

    @property
    def grid(self) -> int:
        """The encoded matrix, zero filled where the image is to be finer."""
        if not self.has_fov:
            return self.encoded
        return max(self.encoded, round(self.recon * self.encoded_fov / self.recon_fov))

    @property
    def image(self) -> int:
        kept = round(self.grid * self.recon_fov / self.encoded_fov) if self.has_fov else self.recon
        return min(self.grid, kept) if kept > 0 else self.grid

    @property
    def voxel(self) -> float:
        return self.encoded_fov / self.grid


@dataclass(frozen=True)
class Encoding:
    x: Extent
    y: Extent
    partitions: int
    thickness: float
    trajectory: str
    centre_line: int | None
    multiband: int
    declared: dict[str, int]


@dataclass(frozen=True)
class Header:
    encodings: tuple[Encoding, ...]
    noise_bandwidth: float
    repetition_time_ms: float
    is_siemens: bool


def parse_header(name: str, text: bytes | str) -> Header:
    raw = text.encode() if isinstance(text, str) else text
    try:
        root = ElementTree.fromstring(raw.decode(errors="replace").strip("\0 \t\r\n\ufeff"))
    except ElementTree.ParseError as error:
        raise InputError(
            f"The XML header of {name} is damaged ({error}). Export it again."
        ) from None
    encodings = tuple(_encoding(name, each) for each in root.iterfind("{*}encoding"))
    return Header(
        encodings,
        _number(root, "acquisitionSystemInformation/relativeReceiverNoiseBandwidth"),
        _number(root, "sequenceParameters/TR"),
        "siemens" in _text(root, "acquisitionSystemInformation/systemVendor"),
    )


def _text(element: ElementTree.Element, path: str) -> str:
    return element.findtext("/".join("{*}" + part for part in path.split("/")), "").strip().lower()


def _number(element: ElementTree.Element, path: str) -> float:
    try:
        value = float(_text(element, path) or 0)
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"The header's {path} is not a number. Export the file again.")
    return value


def _encoding(name: str, element: ElementTree.Element) -> Encoding:
    def extent(axis: str) -> Extent:
        result = Extent(
            int(_number(element, f"encodedSpace/matrixSize/{axis}")),
            _number(element, f"encodedSpace/fieldOfView_mm/{axis}"),
            int(_number(element, f"reconSpace/matrixSize/{axis}")),
            _number(element, f"reconSpace/fieldOfView_mm/{axis}"),
        )
        if result.encoded < 1:
            raise InputError(f"The header of {name} gives no matrix size. Export the file again.")
        return result

    centre = "encodingLimits/kspace_encoding_step_1/center"
    limits = {counter: f"encodingLimits/{counter}/" for counter in ("slice", "repetition")}
    return Encoding(
        extent("x"),
        extent("y"),
        int(_number(element, "encodedSpace/matrixSize/z")),
        _number(element, "encodedSpace/fieldOfView_mm/z"),
        _text(element, "trajectory") or "cartesian",
        int(_number(element, centre)) if _text(element, centre) else None,
        int(_number(element, "parallelImaging/multiband/multiband_factor")),
        {
            counter: int(_number(element, at + "maximum") - _number(element, at + "minimum")) + 1
            for counter, at in limits.items()
        },
    )
