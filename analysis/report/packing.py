"""Arrays as compact text for a page. scripts/unpacking.js reads them."""

import base64
import zlib
from typing import Any

import numpy as np

from ammust.arrays import Array

_LARGEST = np.iinfo(np.int16).max
# The one code that no number is rounded to.
_MISSING = -_LARGEST - 1


def quantised(values: Array, step: float) -> Array:
    """Whole multiples of `step` in 16 bits. Larger values are clipped, and NaN stays missing."""
    values = np.asarray(values)
    codes = np.empty(values.shape, np.result_type(values, np.float32))
    np.divide(values, step, out=codes)
    np.rint(codes.clip(-_LARGEST, _LARGEST, out=codes), out=codes)
    # Unlike `maximum`, this replaces NaN.
    return np.fmax(codes, _MISSING, out=codes).astype(np.int16)


def packed_codes(codes: Array, step: float) -> dict[str, Any]:
    """Maps are smooth, so the differences are stored, with their empty high bytes apart."""
    differences = np.diff(codes.ravel(), prepend=np.int16(0))
    unsigned = ((differences << 1) ^ (differences >> 15)).astype("<u2")
    compressor = zlib.compressobj(1, strategy=zlib.Z_RLE)
    data = compressor.compress(unsigned.view(np.uint8).reshape(-1, 2).T.tobytes())
    text = base64.b64encode(data + compressor.flush()).decode()
    return {"shape": list(codes.shape), "step": float(step), "packed": text}


def packed(values: Array, step: float) -> dict[str, Any]:
    return packed_codes(quantised(values, step), step)
