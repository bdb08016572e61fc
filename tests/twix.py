"""Siemens twix files in the layouts of VB and of VD to XA, packed here byte by byte."""

import struct
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

FLAGS = {
    "end": 0, "feedback": 1, "sync": 5, "navigator": 21, "reference": 22, "both": 23,
    "reversed": 24, "noise": 25, "single band": 38, "dummy": 51,
}  # fmt: skip
COUNTERS = (
    "line",
    "average",
    "slice",
    "partition",
    "echo",
    "phase",
    "repetition",
    "set",
    "segment",
)
# Plainly made up, and looked for in every output.
MARKERS = ("Zzmarkername^Zzmarkerfirst", "ZZMARKERID77", "19010203", "Zzmarkerclinic")


@dataclass
class Line:
    """`data` is (coil, sample), and `directions` are read, phase and slice in LPS."""

    data: np.ndarray
    flags: tuple = ()
    counters: dict = field(default_factory=dict)
    position: tuple = (0, 0, 0)
    directions: tuple = ((-1, 0, 0), (0, 1, 0), (0, 0, 1))
    tick: int = 0
    centre_line: int = 0
    off_centre: float = 0.0
    channels: tuple = ()

    def packed(self, is_vb):
        coils, samples = self.data.shape
        mask = sum(1 << FLAGS[flag] for flag in self.flags)
        counters = [int(self.counters.get(name, 0)) for name in COUNTERS] + [0] * 5
        middle = struct.pack(
            "<QHH14HHHHHfIHH", mask, samples, coils, *counters, 0, 0, samples // 2, 0,
            self.off_centre, 0, self.centre_line, 0,
        )  # fmt: skip
        read, phase, normal = self.directions
        x, y, z, w = Rotation.from_matrix(np.transpose([phase, read, normal])).as_quat()
        pose = struct.pack("<7f", *self.position, w, x, y, z)
        size = coils * (128 + 8 * samples) if is_vb else 192 + coils * (32 + 8 * samples)
        start = struct.pack("<5I", size, 1, 1, self.tick, 0)
        parts = [] if is_vb else [start, bytes(20), middle, pose, bytes(64)]
        for channel, values in zip(self.channels or range(coils), self.data, strict=True):
            own = struct.pack("<HH", channel, 0)
            parts += [start, middle, bytes(16), pose, own] if is_vb else [bytes(24), own, bytes(4)]
            parts.append(values.astype("<c8").tobytes())
        return b"".join(parts)


def lines(kspace, rows=None, flags=(), epi=False, counters=None, **options):
    """Some rows of (coil, ky, kx); for EPI every other one backwards."""
    result = []
    for echo, row in enumerate(range(kspace.shape[1]) if rows is None else rows):
        backwards = bool(epi and echo % 2)
        own = {"line": row, "segment": backwards} | (counters or {})
        data = kspace[:, row, ::-1] if backwards else kspace[:, row]
        options.setdefault("centre_line", kspace.shape[1] // 2)
        result.append(Line(data, (*flags, *["reversed"] * backwards), own, **options))
    return result


def navigators(kspace, flags=(), counters=None, **options):
    """Three, with the flags and counters of the product sequence."""
    centre, result = kspace.shape[1] // 2, []
    for backwards, average in ((True, 0), (False, 0), (True, 1)):
        own = {"line": centre, "segment": backwards, "average": average} | (counters or {})
        data = kspace[:, centre, :: -1 if backwards else 1]
        marks = (*flags, "navigator", "feedback", *["reversed"] * backwards)
        result.append(Line(data, marks, own, **options))
    return result


def protocol(matrix=(24, 32), fov=(180, 240), slices=1, settings=None, derived=None):
    """A protocol whose readout is oversampled twice."""
    settings = {
        "tSequenceFileName": '"%SiemensSeq%\\ep2d_bold"',
        "tProtocolName": f'"{MARKERS[0]}"',
        "sRXSPEC.alDwellTime[0]": 2500,
        "alTR[0]": 2000000,
        "alTE[0]": 30000,
        "sKSpace.lBaseResolution": matrix[0],
        "sKSpace.lPhaseEncodingLines": matrix[1],
        "sKSpace.ucDimension": "0x2",
        "sSliceArray.lSize": slices,
        "sSliceArray.asSlice[0].dReadoutFOV": float(fov[0]),
        "sSliceArray.asSlice[0].dPhaseFOV": float(fov[1]),
        "sSliceArray.asSlice[0].dThickness": 3.0,
    } | (settings or {})
    listing = "".join(f"{name}\t = \t{value}\n" for name, value in settings.items())
    names = ("tPatientName", "PatientID", "PatientBirthDay", "InstitutionName")
    people = "".join(
        f'<ParamString."{name}">  {{ "{value}"  }}\n'
        for name, value in zip(names, MARKERS, strict=True)
    )
    numbers = "".join(
        f'<ParamDouble."{name}"> \n {{\n <Precision> 6 \n {value} 0 \n }}\n'
        for name, value in (derived or {}).items()
    )
    buffers = {
        "Config": people,
        "Dicom": people,
        "Meas": people + numbers,
        "MeasYaps": f"### ASCCONV BEGIN ###\n{listing}### ASCCONV END ###\n",
    }
    body = b"".join(
        name.encode() + struct.pack("<xI", len(text)) + text.encode()
        for name, text in buffers.items()
    ).ljust(10240, b"\0")
    return struct.pack("<II", len(body) + 8, len(buffers)) + body


def _packet(flag, size, is_vb):
    """Physiological data, or the end of the measurement."""
    head = (
        struct.pack("<I", size) + bytes(16 if is_vb else 36) + struct.pack("<Q", 1 << FLAGS[flag])
    )
    return head.ljust(size, b"\0")


def write(path, *measurements, is_vb=False):
    """Each measurement is a protocol and its lines."""
    bodies = []
    for head, own in measurements:
        parts = [each.packed(is_vb) for each in own]
        if not is_vb:
            parts.insert(len(parts) // 2, _packet("sync", 480, is_vb))
        bodies.append(b"".join([head, *parts, _packet("end", 352, is_vb)]))
    table, start = struct.pack("<II", 0, len(bodies)), 10240
    for number, body in enumerate(bodies):
        table += struct.pack(
            "<IIQQ64s64s", number, number, start, len(body), MARKERS[0].encode(), b""
        )
        bodies[number] += bytes(-len(body) % 512)
        start += len(bodies[number])
    path.write_bytes(b"".join(bodies if is_vb else [table.ljust(10240, b"\0"), *bodies]))
    return path
