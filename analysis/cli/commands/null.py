"""`ammust null`."""

from analysis.api.saved import load
from analysis.cli.declaring import Options
from analysis.cli.terminal import warn


def run(options: Options) -> None:
    saved = load(options.folder)
    warn(saved.warnings)
    path = saved.save_null(
        options.output, frames=options.frames, seed=options.random_seed, overwrite=options.overwrite
    )
    print(f"Series: {path}")
