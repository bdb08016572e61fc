"""The commands that work on one run: `recon`, `audit` and `seed`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ammust import InputError
from analysis.auditing import Audit
from analysis.cli.declaring import Options
from analysis.cli.terminal import progress_bar, warn
from analysis.commands.inputs import method_of, scan_of, seeds_of
from analysis.output import names
from analysis.output.saved import load
from analysis.output.series_files import save_series
from analysis.pseudo_replicas import ReplicaPlan
from analysis.reconstruction import Reconstruction
from analysis.run_noise import RunNoise
from analysis.seeds import locate_seed
from analysis.smoothing import Smoothing
from recon.staging import earlier_results


def reconstruct(options: Options) -> None:
    reconstruction = _reconstruction(options, [])
    with progress_bar("Reconstructing", reconstruction.scan.frames) as progress:
        series = save_series(reconstruction, options.output, options.overwrite, progress)
    warn(reconstruction.summary()["warnings"])
    print(f"Series: {series}")


def audit(options: Options) -> None:
    seeds, plan = seeds_of(options), ReplicaPlan(options.replicas, options.sampled)
    result = audited(_reconstruction(options, seeds), plan)
    for each in seeds:
        result.seed(**each)
    conclude(result, result.save(options.output, overwrite=options.overwrite))


def seed(options: Options) -> None:
    if not (seeds := seeds_of(options)):
        raise InputError("No seed was given. Add --seed-voxel I,J,K or --seed-mm X,Y,Z.")
    saved = load(options.folder)
    maps = [saved.seed(**each) for each in seeds]
    if maps[0].leakage is None:
        warn(["This model gives no leakage maps. For those, give the seeds to `ammust audit`."])
    for each, picture in zip(maps, saved.save_seeds(maps), strict=True):
        print(f"Seed at voxel {','.join(map(str, each.voxel))}: {picture}, with its maps beside it")


def _reconstruction(options: Options, seeds: Sequence[dict[str, Any]]) -> Reconstruction:
    """Everything that can be refused is checked before the slow work begins."""
    smoothing, method = (
        Smoothing(options.fwhm, options.in_plane, options.preserve),
        method_of(options),
    )
    owned = names.owned_by(names.stem_of(options.source.name))
    earlier_results(options.output, owned, options.overwrite)
    scan = scan_of(options)
    smoothing.operator(scan)
    for each in seeds:
        locate_seed(scan.image_space, scan.geometry, **each)
    return Reconstruction(scan, method.fit(scan), smoothing)


def audited(reconstruction: Reconstruction, plan: ReplicaPlan) -> Audit:
    with progress_bar("Reconstructing", reconstruction.scan.frames) as progress:
        return Audit(RunNoise(reconstruction, plan, progress))


def conclude(result: Audit, report: Path) -> None:
    warn(result.summary["warnings"])
    print(f"{result.summary['finding']}\nReport: {report}")
