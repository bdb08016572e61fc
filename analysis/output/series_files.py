"""Writing the reconstructed series."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ammust.arrays import Array
from ammust.threads import parallel_map
from analysis.output import names
from analysis.output.nifti import NiftiStream
from analysis.output.sidecars import write_json, write_sidecars
from analysis.reconstruction import Progress, Reconstruction
from recon.staging import staged


def save_series(
    reconstruction: Reconstruction, folder: Path, overwrite: bool, progress: Progress | None = None
) -> Path:
    stem = names.stem_of(reconstruction.scan.name)
    with staged(folder, names.owned_by(stem), overwrite) as stage:
        blocks = (smoothed for _, smoothed in reconstruction.blocks(progress))
        write_series(stage, stem, reconstruction, blocks)
        write_json(stage / f"{stem}_summary.json", reconstruction.summary())
    return folder / names.series_name(stem, "mag")


def write_series(
    folder: Path, stem: str, reconstruction: Reconstruction, blocks: Iterable[Array]
) -> None:
    scan = reconstruction.scan
    shape, period = (scan.frames, *scan.image_space.shape), scan.repetition_time
    parts: dict[str, Callable[[Array], Array]] = {"mag": np.abs, "phase": np.angle}
    with ExitStack() as stack:
        streams = {}
        for part in parts:
            file = stack.enter_context((folder / names.series_name(stem, part)).open("wb"))
            streams[part] = NiftiStream(file, shape, np.dtype(np.float32), scan.geometry, period)
        for block in blocks:
            jobs = [(streams[part], take, block) for part, take in parts.items()]
            parallel_map(lambda job: job[0].write(job[1](job[2])), jobs)
        for stream in streams.values():
            stream.finish()
    write_sidecars(folder, stem, reconstruction)
