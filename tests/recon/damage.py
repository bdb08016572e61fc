"""A small sound file of every format, and seeded ways to damage it."""

import faulthandler
import resource
import signal
import struct
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
from scipy import io

from tests import mrd, twix
from tests.support import random_complex, small_head, to_kspace

IMAGE, MAPS = small_head(16, 12, 3)
_rng = np.random.default_rng(0)
KSPACE = to_kspace(MAPS * IMAGE) + 0.01 * random_complex(_rng, 3, 16, 12)
WIDE = to_kspace(np.pad(MAPS * IMAGE, [(0, 0), (0, 0), (6, 6)])) + 0.01 * random_complex(
    _rng, 3, 16, 24
)
NOISE = 0.01 * random_complex(_rng, 3, 64)
SERIES = np.stack([KSPACE, KSPACE[::-1]]).astype(np.complex64)
NAME, IDENTIFIER, BIRTH, SITE = twix.MARKERS
PEOPLE = (
    f"<subjectInformation><patientName>{NAME}</patientName><patientID>{IDENTIFIER}</patientID>"
    f"<patientBirthdate>{BIRTH}</patientBirthdate></subjectInformation>"
    f"<acquisitionSystemInformation><systemVendor>Siemens {SITE}</systemVendor>"
    f"<institutionName>{SITE}</institutionName></acquisitionSystemInformation>"
)
_AXES = {"axes": "time,coil,y,x"}


def _twix(path, is_vb):
    lines = twix.lines(WIDE, range(2, 14), ["reference"])
    for frame in range(2):
        own = {"counters": {"repetition": frame}, "tick": 800 * frame}
        lines += twix.navigators(WIDE, **own) + twix.lines(WIDE, range(0, 16, 2), epi=True, **own)
    head, noise = twix.protocol((12, 16)), [twix.Line(NOISE, ("noise",))]
    measurements = [(head, noise + lines)] if is_vb else [(head, noise), (head, lines)]
    twix.write(path, *measurements, is_vb=is_vb)


def _ismrmrd(path):
    lines = [mrd.line(NOISE, flags=[19]), *mrd.lines(KSPACE, range(2, 14), flags=[20])]
    for frame in range(2):
        lines += mrd.lines(KSPACE, range(0, 16, 2), idx={"repetition": frame})
    mrd.write(path, PEOPLE + mrd.encoding((12, 16)), lines)


def _stream(path):
    _ismrmrd(path)
    with h5py.File(path, "r") as file:
        text, records = file["dataset/xml"][0], file["dataset/data"][:]
    lines = (
        struct.pack("<H", 1008) + each["head"].tobytes() + each["data"].tobytes()
        for each in records
    )
    path.write_bytes(
        struct.pack("<HI", 3, len(text)) + text + b"".join(lines) + struct.pack("<H", 4)
    )


def _fastmri(path):
    mrd.write_fastmri(path, PEOPLE + mrd.encoding((12, 16)), SERIES.swapaxes(2, 3))
    with h5py.File(path, "r+") as file:
        file.attrs["patient_id"] = IDENTIFIER


def _mat73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        pairs = np.ascontiguousarray(SERIES.T).view([("real", "f4"), ("imag", "f4")])
        file.create_dataset("kspace", data=pairs, compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def _cfl(path):
    SERIES.tofile(path.with_suffix(".cfl"))
    path.with_suffix(".hdr").write_text("# Dimensions\n12 16 1 3 1 1 1 1 1 1 2\n")


# The file that is damaged, its writer, and what reading it needs.
FILES = {
    "vb.dat": (lambda path: _twix(path, True), {}),
    "vd.dat": (lambda path: _twix(path, False), {}),
    "ismrmrd.h5": (_ismrmrd, {}),
    "stream.mrd": (_stream, {}),
    "fastmri.h5": (_fastmri, {}),
    "array.npy": (lambda path: np.save(path, SERIES), _AXES),
    "epi.npz": (lambda path: np.savez(path, k=SERIES, reversed_line=np.arange(16) % 2), _AXES),
    "v5.mat": (lambda path: io.savemat(path, {"kspace": SERIES}), _AXES),
    "struct.mat": (lambda path: io.savemat(path, {"run": {"k": SERIES, "who": NAME}}), _AXES),
    "zipped.mat": (lambda path: io.savemat(path, {"k": SERIES}, do_compression=True), _AXES),
    "v73.mat": (_mat73, _AXES),
    "data.cfl": (_cfl, {}),
    "header.hdr": (_cfl, {}),
}


def damaged(content, seed):
    """Cut short, or with a few places overwritten: more often where it is not padding."""
    rng, result = np.random.default_rng(seed), bytearray(content)
    if seed % 4 == 0:
        return content[: rng.integers(len(content))]
    values = np.frombuffer(content, np.uint8)
    # Headers are small numbers and text, among zeros.
    near = np.convolve(values != 0, np.ones(9), "same")
    weights = np.where((near > 0) & (near < 7), 1.0, 0.1 * (near > 0) + 0.005)
    weights[:256] += 1
    for at in rng.choice(len(content), rng.integers(1, 6), p=weights / weights.sum()):
        size = int(rng.choice([1, 1, 2, 4, 8, 64]))
        patch = (rng.bytes(size), b"\xff" * size, bytes(size), b"\x7f" * size, b"9" * size)
        result[at : at + size] = patch[rng.integers(len(patch))][: len(content) - at]
    return bytes(result)


@contextmanager
def bounded():
    """A hang, even inside a library, ends the process; a gigabyte more is a MemoryError."""
    limits = resource.getrlimit(resource.RLIMIT_AS)
    if (usage := Path("/proc/self/statm")).exists():
        held = int(usage.read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (held + 2**30, limits[1]))
    faulthandler.register(signal.SIGVTALRM, file=2, chain=True)
    signal.setitimer(signal.ITIMER_VIRTUAL, 120)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        faulthandler.unregister(signal.SIGVTALRM)
        resource.setrlimit(resource.RLIMIT_AS, limits)
