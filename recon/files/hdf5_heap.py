"""Where in an HDF5 file the records of a dataset, and their variable-length parts, lie.

The library copies every variable-length part twice and allocates it by itself, even when asked
for other fields. With their addresses, samples are read only when wanted and copied once. The
layout is that of the HDF5 File Format Specification, section III.E (Global Heap).
"""

from pathlib import Path

import h5py
import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.files.raw_bytes import records_at

# What a record holds in place of a variable-length part.
REFERENCE = np.dtype([("length", "<u4"), ("collection", "<i8"), ("index", "<u4")])
_COLLECTION = np.dtype([("signature", "S4"), ("version", "<u4"), ("size", "<i8")])
_OBJECT = np.dtype([("index", "<u2"), ("unused", "V6"), ("size", "<i8")])


def check_type(path: Path, dtype: np.dtype) -> None:
    """h5py widens a damaged number type in place, and then writes beyond its arrays."""
    end = 0
    for field, offset, *_ in sorted((dtype.base.fields or {}).values(), key=lambda each: each[1]):
        check_type(path, field)
        if offset < end or (end := offset + field.itemsize) > dtype.base.itemsize:
            raise InputError(f"The number types of {path.name} are damaged. Copy it again.")


def is_plain(dataset: h5py.Dataset) -> bool:
    """Whether the records lie in the file as they are, under 8-byte addresses from its start."""
    file, storage = dataset.file.id.get_create_plist(), dataset.id.get_create_plist()
    if file.get_sizes() != (8, 8) or file.get_userblock() or storage.get_nfilters():
        return False
    if dataset.chunks:
        return hasattr(dataset.id, "chunk_iter")
    return dataset.id.get_offset() is not None


def record_starts(dataset: h5py.Dataset, record_bytes: int) -> Array:
    """The byte at which each record of a plain, one-dimensional dataset starts."""
    per_chunk = dataset.chunks[0] if dataset.chunks else len(dataset)
    chunks = np.full(-(-len(dataset) // per_chunk), -1)

    def note(chunk: h5py.h5d.StoreInfo) -> None:
        if (place := chunk.chunk_offset[0] // per_chunk) < len(chunks):
            chunks[place] = chunk.byte_offset

    if dataset.chunks:
        dataset.id.chunk_iter(note)
    else:
        chunks[0] = dataset.id.get_offset()
    chunk, within = np.divmod(np.arange(len(dataset)), per_chunk)
    # A writer that is stopped can leave records announced but never written.
    return (chunks[chunk] + within * record_bytes)[chunks[chunk] >= 0]


def heap_offsets(path: Path, references: Array, item_bytes: int) -> Array:
    """The byte at which each variable-length part starts. None may be empty."""
    damaged = InputError(f"{path.name} is damaged: data are not where it says. Copy it again.")
    starts, collection_of = np.unique(references["collection"], return_inverse=True)
    heads = records_at(path, starts, _COLLECTION)
    if (heads["signature"] != b"GCOL").any():
        raise damaged
    # All collections are walked at once, one object at each step.
    walked, at, ends = np.arange(len(starts)), starts + 16, starts + heads["size"]
    keys, offsets, sizes = [np.array([-1])], [np.array([0])], [np.array([0])]
    while (inside := at + 16 <= ends[walked]).any():
        walked, at = walked[inside], at[inside]
        objects = records_at(path, at, _OBJECT)
        size = objects["size"]
        # Index 0 is the free space, which comes last.
        used = (objects["index"] > 0) & (size >= 0) & (size <= ends[walked] - at - 16)
        walked, at, size = walked[used], at[used] + 16, size[used]
        keys.append(walked << 32 | objects["index"][used])
        offsets.append(at)
        sizes.append(size)
        at = at + (size + 7) // 8 * 8
    known, wanted = np.concatenate(keys), collection_of << 32 | references["index"]
    order = np.argsort(known)
    found = order[np.searchsorted(known, wanted, "right", order) - 1]
    expected = item_bytes * references["length"].astype(int)
    if (known[found] != wanted).any() or (np.concatenate(sizes)[found] != expected).any():
        raise damaged
    return np.concatenate(offsets)[found]


def text_of(path: Path, dataset: h5py.Dataset) -> bytes:
    """The first string of a dataset. The library can loop for ever on a damaged heap."""
    check_type(path, dataset.dtype)
    string = h5py.check_string_dtype(dataset.dtype)
    if string is None or string.length or dataset.chunks or not is_plain(dataset):
        if dataset.nbytes > 100 * path.stat().st_size:
            raise InputError(f"The header of {path.name} is damaged. Export it again.")
        text = np.ravel(dataset[()])[0]
        return text.encode() if isinstance(text, str) else bytes(text)
    reference = records_at(path, np.array([dataset.id.get_offset()]), REFERENCE)
    if not (length := int(reference["length"][0])):
        return b""
    return records_at(path, heap_offsets(path, reference, 1), np.dtype(f"V{length}")).tobytes()
