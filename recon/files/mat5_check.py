"""The structure of a MATLAB v5 file, checked before SciPy reads it.

SciPy trusts the type and size of each element: a wrong one can end the process or claim all memory.
"""

import math
import struct
import zlib
from pathlib import Path
from typing import BinaryIO

from ammust import InputError

_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_TYPES = {*_NUMBERS, _MATRIX, 16, 17, 18}
_SPARSE, _OPAQUE, _NUMERIC_CLASSES, _COMPLEX = 5, 17, range(6, 16), 0x800
_BLOCK = 1 << 16


def check_mat5(path: Path) -> None:
    with path.open("rb") as file:
        file.seek(126)
        order, at, size = "<" if file.read(2) == b"IM" else ">", 128, path.stat().st_size
        while at < size:
            file.seek(at)
            kind, length = struct.unpack(f"{order}II", file.read(8))
            at += 8 + length
            is_sound = at <= size and (
                _inflates(file, length)
                if kind == _COMPRESSED
                else kind == _MATRIX and _is_matrix(file, order, at - length, at)
            )
            if not is_sound:
                raise InputError(f"{path.name} is truncated or damaged. Copy or save it again.")


def _inflates(file: BinaryIO, length: int) -> bool:
    """A compressed element has a checksum, which SciPy reaches only after using the content."""
    stream = zlib.decompressobj()
    for start in range(0, length, _BLOCK):
        stream.decompress(file.read(min(_BLOCK, length - start)))
    return True


def _is_matrix(file: BinaryIO, order: str, at: int, end: int) -> bool:
    total, parts = end - at, []
    while at < end:
        file.seek(at)
        kind, length = struct.unpack(f"{order}II", file.read(8))
        start, at = at + 8, at + 8 + (length + 7) // 8 * 8
        if kind >> 16:
            # A small element has its length beside its type, and its data in the tag.
            kind, length, start, at = kind & 0xFFFF, kind >> 16, start - 4, start
        if kind not in _TYPES or start + length > min(at, end):
            return False
        if kind == _MATRIX and not _is_matrix(file, order, start, start + length):
            return False
        file.seek(start)
        parts.append((kind, file.read(min(length, 256))))
    if len(parts) < 3:
        return not parts
    flags, sizes = struct.unpack_from(f"{order}I", parts[0][1])[0], parts[1][1]
    if flags & 0xFF == _OPAQUE:
        return True
    count = math.prod(struct.unpack_from(f"{order}{len(sizes) // 4}I", sizes))
    kinds, wanted = [kind for kind, _ in parts[3:]], 1 + bool(flags & _COMPLEX)
    if flags & 0xFF == _SPARSE:
        return len(kinds) == 2 + wanted and set(kinds) <= _NUMBERS
    if flags & 0xFF in _NUMERIC_CLASSES and not (len(kinds) == wanted and set(kinds) <= _NUMBERS):
        return False
    return count <= total
