"""`ammust study`."""

from analysis.cli.commands import settings_of
from analysis.cli.declaring import Options
from analysis.cli.terminal import conclude_study, tell
from analysis.studies.running import Engine, run_study


def run(options: Options) -> None:
    engine = Engine(options.workers, options.scheduler, options.overwrite, tell, options.n_cpus)
    conclude_study(
        run_study(options.source, options.output, settings_of(options), engine, options.group_by)
    )
