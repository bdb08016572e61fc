"""`ammust audit` and `ammust seed`."""

from pathlib import Path
from typing import Any

from ammust import InputError
from analysis.auditing import Audit
from analysis.cli.declaring import Options, given_flags
from analysis.cli.image_options import ImageOptions
from analysis.cli.terminal import progress_bar, warn
from analysis.commands.connectivity import pipeline_of, regions_of
from analysis.commands.images import audit_image, is_image
from analysis.commands.inputs import checked_inputs, each_echo, seeds_of
from analysis.connectivity.plan import Plan
from analysis.output.saved import load
from analysis.pseudo_replicas import ReplicaPlan
from analysis.reconstruction import Reconstruction
from analysis.run_noise import RunNoise
from analysis.seeds import locate_seed


def audit(options: Options) -> None:
    if is_image(options.source):
        audit_image(options)
        return
    for echo in each_echo(options):
        conclude(*_audit_echo(echo))


def audit_file(options: Options) -> list[dict[str, Any]]:
    """Audit raw data without printing. Returns the summary of each echo."""
    return [_audit_echo(echo)[0] for echo in each_echo(options)]


def _audit_echo(options: Options) -> tuple[dict[str, Any], Path]:
    """Everything that can be refused is checked before the slow work begins."""
    if flags := given_flags(ImageOptions, options):
        raise InputError(f"{flags[0]} describes a NIfTI series, not raw data. Leave it out.")
    seeds, replicas = seeds_of(options), ReplicaPlan(options.replicas, options.sampled)
    pipeline, (scan, method, smoothing) = pipeline_of(options), checked_inputs(options)
    for each in seeds:
        locate_seed(scan.image_space, scan.geometry, **each)
    plan = Plan.of(scan, method, pipeline, regions_of(options, scan.image_space, scan.geometry))
    result = audited(Reconstruction(scan, method.fit(scan), smoothing), replicas, plan)
    for each in seeds:
        result.seed(**each)
    report = result.save(options.output, overwrite=options.overwrite)
    return result.summary, report


def seed(options: Options) -> None:
    if not (seeds := seeds_of(options)):
        raise InputError("No seed was given. Add --seed-voxel I,J,K or --seed-mm X,Y,Z.")
    saved = load(options.folder)
    maps = [saved.seed(**each) for each in seeds]
    if maps[0].leakage is None:
        warn(["This model gives no leakage maps. For those, give the seeds to `ammust audit`."])
    for each, picture in zip(maps, saved.save_seeds(maps), strict=True):
        print(f"Seed at voxel {','.join(map(str, each.voxel))}: {picture}, with its maps beside it")


def audited(reconstruction: Reconstruction, replicas: ReplicaPlan, plan: Plan) -> Audit:
    with progress_bar("Reconstructing", reconstruction.scan.frames) as progress:
        return Audit(RunNoise(reconstruction, replicas, progress), plan)


def conclude(summary: dict[str, Any], report: Path) -> None:
    warn(summary["warnings"])
    print(f"{summary['finding']}\nReport: {report}")
