"""`ammust audit`."""

from analysis.api.running import audit_into
from analysis.cli.commands import settings_of
from analysis.cli.declaring import Options
from analysis.cli.terminal import conclude, progress_bar


def run(options: Options) -> None:
    settings = settings_of(options)
    for each in audit_into(
        options.source, options.output, settings, options.overwrite, progress_bar
    ):
        conclude(*each)
