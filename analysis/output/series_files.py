"""Writing the reconstructed series."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

import ammust
from ammust.arrays import Array
from ammust.threads import thread_count
from analysis.output import names, outputs
from analysis.output.json_files import write_json
from analysis.output.nifti import NiftiStream
from analysis.output.staging import staged
from analysis.sources.raw.sidecars import acquisition_fields
from analysis.timeseries.reconstruction import Progress, Reconstruction


def save_series(
    reconstruction: Reconstruction, folder: Path, overwrite: bool, progress: Progress | None = None
) -> Path:
    stem = names.stem_of(reconstruction.scan.name)
    with staged(folder, names.owned_by(stem), overwrite) as stage:
        blocks = (smoothed for _, smoothed in reconstruction.blocks(progress))
        write_series(stage, stem, reconstruction, blocks)
        write_json(stage / outputs.SUMMARY.name(stem), reconstruction.summary())
    return folder / names.series_name(stem, "mag")


def write_series(
    folder: Path, stem: str, reconstruction: Reconstruction, blocks: Iterable[Array]
) -> None:
    scan = reconstruction.written
    shape, period = (scan.frames, *scan.image_space.shape), scan.repetition_time
    parts: dict[str, Callable[[Array], Array]] = {"mag": np.abs, "phase": _phase}
    with ExitStack() as stack:
        streams = {}
        for part in parts:
            file = stack.enter_context((folder / names.series_name(stem, part)).open("wb"))
            streams[part] = NiftiStream(file, shape, np.dtype(np.float32), scan.geometry, period)
        _consume(blocks, [partial(_write_part, streams[part], parts[part]) for part in parts])
        for stream in streams.values():
            stream.finish()
    _write_sidecars(folder, stem, reconstruction)


def _write_sidecars(folder: Path, stem: str, reconstruction: Reconstruction) -> None:
    for part, units in (("mag", "arbitrary"), ("phase", "rad")):
        sidecar = acquisition_fields(reconstruction.scan, reconstruction.written) | {
            "Units": units,
            "ReconstructionMethod": reconstruction.model.method.name,
            "GeneratedBy": [{"Name": "ammust", "Version": ammust.__version__}],
        }
        write_json(folder / outputs.SIDECAR.name(stem, part=part), sidecar)


def _phase(block: Array) -> Array:
    # About half of the voxels lie outside the head, and the arctangent is slow.
    return np.arctan2(
        block.imag, block.real, out=np.zeros(block.shape, np.float32), where=block != 0
    )


def _write_part(stream: NiftiStream, take: Callable[[Array], Array], block: Array) -> None:
    stream.write(take(block))


def _consume(blocks: Iterable[Array], writers: Sequence[Callable[[Array], None]]) -> None:
    """Give each block to every writer, in threads that work while the next block is made."""
    if thread_count() == 1:
        for block in blocks:
            for write in writers:
                write(block)
        return
    with ThreadPoolExecutor(len(writers)) as pool:
        pending: list[Future[None]] = []
        for block in blocks:
            for each in pending:
                each.result()
            pending = [pool.submit(write, block) for write in writers]
        for each in pending:
            each.result()
