"""`ammust bids`."""

from ammust import InputError
from analysis.cli.commands import settings_of
from analysis.cli.declaring import Options
from analysis.cli.terminal import conclude_study, tell
from analysis.studies.bids_app import run_bids
from analysis.studies.bids_runs import Selection
from analysis.studies.running import Engine


def run(options: Options) -> None:
    labels = options.participant_label or []
    sessions = options.session_label or []
    more = options.more_labels or []
    if more and (sessions or not labels):
        raise InputError(
            f"{more[0]!r} is one argument too many. Labels follow --participant-label."
        )
    selection = Selection(options.source, [*labels, *more], options.bids_filter_file, sessions)
    engine = Engine(options.workers, options.scheduler, options.overwrite, tell, options.n_cpus)
    conclude_study(
        run_bids(
            selection, options.output, options.level, settings_of(options), engine, options.group_by
        )
    )
