"""The numbers in a twix protocol that a reconstruction needs.

They are looked up by name, and nothing else is parsed: the protocol also names the patient.
"""

import re

import numpy as np

from ammust import InputError
from recon.data.acquisition import Ramp
from recon.data.limits import MAX_SLICES
from recon.readers.assembly.header import (
    SIEMENS_NOISE_BANDWIDTH,
    Bands,
    Encoding,
    Extent,
    Header,
    positive,
)

_NUMBER = rb"0x[0-9a-fA-F]{1,8}|[-+]?\d{1,12}(?:\.\d*)?(?:[eE][-+]?0?\d\d?)?"
_SETTING = re.compile(rb"^([\w.\[\]]{1,80})[ \t]+=[ \t]+(" + _NUMBER + rb")[ \t\r]*(?:#.*)?$", re.M)
_TRAJECTORIES = {2: "radial", 4: "spiral", 8: "blade"}
_THREE_DIMENSIONS, _TRAPEZOID, _SINUSOID = 4, 2, 4


class Protocol:
    def __init__(self, text: bytes) -> None:
        self._text = text
        start = text.find(b"### ASCCONV BEGIN", max(text.find(b"MeasYaps\0"), 0))
        self._settings = text[max(start, 0) : text.find(b"### ASCCONV END", max(start, 0))]
        self._numbers = {
            name.decode(): float(int(value, 16) if b"x" in value else value)
            for name, value in _SETTING.findall(self._settings)
        }

    def setting(self, name: str, default: float = 0.0) -> float:
        """A number of the ASCCONV part, which leaves out those that are zero."""
        return self._numbers.get(name, default)

    def derived(self, name: str) -> float:
        """The first number of a parameter in the XProtocol parts, or 0."""
        start = rb'\."' + name.encode() + rb'">\s{0,99}\{\s{0,99}(?:<Precision> *\d+\s{1,99})?'
        found = re.search(start + rb"(" + _NUMBER + rb")\s", self._text)
        return float(found[1]) if found and b"x" not in found[1] else 0.0

    def mentions(self, setting: str, pattern: str) -> bool:
        found = re.search(
            rf"{setting}[ \t]+=.{{0,200}}(?:{pattern})".encode(), self._settings, re.I
        )
        return found is not None

    @property
    def dwell_us(self) -> float:
        return self.setting("sRXSPEC.alDwellTime[0]") / 1000

    def noise_dwell_us(self, samples: int, is_vb: bool) -> float:
        """No field holds it. These are the rules of the converter siemens_to_ismrmrd."""
        is_xa = self.mentions("BaselineString", "NXVA|NXVB") or b"syngo MR XA" in self._text
        if is_xa or self.mentions("tProtocolName", "AdjCoilSens"):
            return 5.0
        if self.mentions("tProtocolName", "AdjQuietCoilSens"):
            return 4.0
        return 1e6 / samples / 130 if is_vb else 76800 // samples / 10

    def header(self, name: str) -> Header:
        slices = int(self.setting("sSliceArray.lSize"))
        if slices > MAX_SLICES:
            raise InputError(f"The header of {name} claims {slices} slices. Copy the file again.")
        positions = [
            [
                self.setting(f"sSliceArray.asSlice[{n}].sPosition.d{axis}")
                for axis in ("Sag", "Cor", "Tra")
            ]
            for n in range(slices)
        ]
        echoes = range(int(np.clip(self.setting("lContrasts"), 1, 128)))
        blips = self.setting("sSliceAcceleration.lFOVShiftFactor")
        factor = max(int(self.setting("sSliceAcceleration.lMultiBandFactor")), 1)
        return Header(
            (self._encoding(slices),),
            True,
            SIEMENS_NOISE_BANDWIDTH,
            positive(self.setting("alTR[0]") / 1e6),
            tuple(self.setting(f"alTE[{echo}]") / 1e6 for echo in echoes),
            positive(self.derived("lEchoSpacing") / 1e6),
            Bands(factor, shift_per_line=1 / blips % 1 if factor > 1 and blips >= 1 else None),
            np.array(positions) if slices else None,
            is_pulseq=self.mentions("tSequenceFileName", "pulseq|external"),
            has_sinusoidal_ramps=self.derived("alRegridMode") == _SINUSOID,
        )

    def _encoding(self, slices: int) -> Encoding:
        width, height, thickness = (
            self.setting(f"sSliceArray.asSlice[0].d{each}")
            for each in ("ReadoutFOV", "PhaseFOV", "Thickness")
        )
        base = int(self.setting("sKSpace.lBaseResolution"))
        wider = self.derived("flReadoutOSFactor") or 2.0
        taller = 1 + (
            self.derived("flPhaseOS") or self.setting("sKSpace.dPhaseOversamplingForDialog")
        )
        rows = self.derived("iPEFTLength") // (
            2 if self.setting("sKSpace.uc2DInterpolation") else 1
        )
        rows = rows or round(self.setting("sKSpace.lPhaseEncodingLines") * taller)
        image_rows = round(base * height / width) if width > 1 else 0
        is_3d = self.setting("sKSpace.ucDimension") == _THREE_DIMENSIONS
        return Encoding(
            Extent(round(base * wider), width * wider, base, width),
            Extent(int(rows), height * taller, image_rows, height),
            int(self.setting("sKSpace.lPartitions")) if is_3d else 1,
            thickness,
            _TRAJECTORIES.get(int(self.setting("sKSpace.ucTrajectory")), "cartesian"),
            declared={
                "slice": slices,
                "repetition": int(self.setting("lRepetitions")) + 1,
                "line": int(self.derived("iNoOfFourierLines")),
            },
            ramp=self._ramp(),
        )

    def _ramp(self) -> Ramp | None:
        if self.derived("alRegridMode") != _TRAPEZOID:
            return None
        times = ("Rampup", "Flattop", "Rampdown", "DelaySamples")
        rise, flat_top, fall, delay = (self.derived(f"alRegrid{each}Time") for each in times)
        return Ramp(rise, flat_top, fall or rise, delay, self.derived("aflRegridADCDuration"))
