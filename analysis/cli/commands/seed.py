"""`ammust seed`."""

from ammust import InputError
from analysis.api.saved import load
from analysis.audits.seed_maps import seeds_of
from analysis.cli.commands import settings_of
from analysis.cli.declaring import Options
from analysis.cli.terminal import warn


def run(options: Options) -> None:
    if not (seeds := seeds_of(settings_of(options))):
        raise InputError("No seed was given. Add --seed-voxel I,J,K or --seed-mm X,Y,Z.")
    saved = load(options.folder)
    warn(saved.warnings)
    maps = [saved.seed(**each) for each in seeds]
    if maps[0].leakage is None and "rr" in maps[0].induced:
        warn(["This model gives no leakage maps. For those, give the seeds to `ammust audit`."])
    for each, picture in zip(maps, saved.save_seeds(maps), strict=True):
        print(f"Seed at voxel {','.join(map(str, each.voxel))}: {picture}, with its maps beside it")
