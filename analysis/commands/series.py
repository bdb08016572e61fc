"""`ammust recon`."""

from analysis.cli.declaring import Options
from analysis.cli.terminal import progress_bar, warn
from analysis.commands.inputs import checked_inputs, each_echo
from analysis.output.series_files import save_series
from analysis.reconstruction import Reconstruction


def reconstruct(options: Options) -> None:
    for echo in each_echo(options):
        scan, method, smoothing = checked_inputs(echo)
        reconstruction = Reconstruction(scan, method.fit(scan), smoothing)
        with progress_bar("Reconstructing", scan.frames) as progress:
            series = save_series(reconstruction, options.output, options.overwrite, progress)
        warn(reconstruction.summary()["warnings"])
        print(f"Series: {series}")
