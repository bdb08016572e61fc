"""`ammust recon`."""

from analysis.cli.commands import settings_of
from analysis.cli.declaring import Options
from analysis.cli.terminal import progress_bar, warn
from analysis.output.names import owned_by, stem_of
from analysis.output.series_files import save_series
from analysis.output.staging import earlier_results
from analysis.sources.raw.inputs import each_echo, inputs_of_file


def run(options: Options) -> None:
    for echo in each_echo(options.source, settings_of(options)):
        inputs = inputs_of_file(options.source, echo)
        earlier_results(options.output, owned_by(stem_of(inputs.scan.name)), options.overwrite)
        reconstruction = inputs.fitted()
        with progress_bar("Reconstructing", inputs.scan.frames) as progress:
            series = save_series(reconstruction, options.output, options.overwrite, progress)
        warn(reconstruction.summary()["warnings"])
        print(f"Series: {series}")
