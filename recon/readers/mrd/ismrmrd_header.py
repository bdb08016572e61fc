"""The few fields of an ISMRMRD XML header that a reconstruction needs."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ammust import InputError
from recon.data.acquisition import Ramp
from recon.readers.assembly.header import Bands, Encoding, Extent, Header, positive

_TRAJECTORIES = ("cartesian", "epi", "radial", "goldenangle", "spiral")


def parse_header(name: str, text: bytes) -> Header:
    try:
        root = ElementTree.fromstring(text.decode(errors="replace").strip("\0 \t\r\n\ufeff"))
    except ElementTree.ParseError as error:
        # The parser's own message may quote the header.
        raise InputError(
            f"The XML header of {name} is damaged at line {error.position[0]}. Export it again."
        ) from None
    return Header(
        tuple(_encoding(name, each) for each in root.iterfind("{*}encoding")),
        "siemens" in _text(root, "acquisitionSystemInformation/systemVendor"),
        _number(root, "acquisitionSystemInformation/relativeReceiverNoiseBandwidth"),
        positive(round(_number(root, "sequenceParameters/TR") / 1000, 7)),
        tuple(each / 1000 for each in _numbers(root, "sequenceParameters/TE")),
        positive(_number(root, "sequenceParameters/echo_spacing") / 1000),
        _bands(root),
    )


def _query(path: str) -> str:
    return "/".join("{*}" + part for part in path.split("/"))


def _text(element: Element, path: str) -> str:
    return element.findtext(_query(path), "").strip().lower()


def _numbers(element: Element, path: str) -> list[float]:
    try:
        values = [float((each.text or "").strip() or 0) for each in element.iterfind(_query(path))]
    except ValueError:
        values = [np.nan]
    if not np.isfinite(values).all():
        raise InputError(f"The header's {path} is not a number. Export the file again.")
    return values


def _number(element: Element, path: str) -> float:
    return next(iter(_numbers(element, path)), 0.0)


def _parameter(element: Element, path: str, name: str) -> float | None:
    for kind in ("Long", "Double"):
        for each in element.iterfind(_query(f"{path}/userParameter{kind}")):
            if _text(each, "name") == name.lower():
                return _number(each, "value")
    return None


def _encoding(name: str, element: Element) -> Encoding:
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

    def count(counter: str) -> int:
        at = f"encodingLimits/{counter}/"
        return int(_number(element, at + "maximum") - _number(element, at + "minimum")) + 1

    centre = "encodingLimits/kspace_encoding_step_1/center"
    trajectory = _text(element, "trajectory") or "cartesian"
    if _text(element, "trajectoryDescription/identifier") == "conventionalepi":
        trajectory = "epi"
    return Encoding(
        extent("x"),
        extent("y"),
        int(_number(element, "encodedSpace/matrixSize/z")),
        _number(element, "encodedSpace/fieldOfView_mm/z"),
        trajectory if trajectory in _TRAJECTORIES else "other",
        int(_number(element, centre)) if _text(element, centre) else None,
        {
            "slice": count("slice"),
            "repetition": count("repetition"),
            "line": count("kspace_encoding_step_1"),
        },
        _ramp(element),
    )


def _ramp(encoding: Element) -> Ramp | None:
    names = ("rampUpTime", "flatTopTime", "rampDownTime", "acqDelayTime", "numSamples", "dwellTime")
    rise, flat_top, fall, delay, samples, dwell = (
        _parameter(encoding, "trajectoryDescription", name) or 0.0 for name in names
    )
    if not rise:
        return None
    fall, duration = fall or rise, samples * dwell
    # Without a delay, the samples lie evenly about the middle of the gradient.
    return Ramp(rise, flat_top, fall, delay or (rise + flat_top + fall - duration) / 2, duration)


def _bands(root: Element) -> Bands:
    at = "encoding/parallelImaging/multiband/"
    distance = next((abs(each) for each in _numbers(root, at + "spacing/dZ") if each), None)
    # A blip of deltaKz cycles per mm turns each band by this many cycles more than the last.
    per_line = _number(root, at + "deltaKz") * distance if distance else None
    return Bands(
        max(int(_number(root, at + "multiband_factor")), 1),
        _parameter(root, "userParameters", "caipi_shift"),
        per_line if per_line is not None and abs(per_line) < 1 else None,
        distance,
    )
