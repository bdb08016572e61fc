"""From options to a Corrections."""

import recon
from analysis.cli.correction_options import CorrectionOptions
from analysis.cli.declaring import Options, values_of


def corrections_of(options: Options) -> recon.Corrections:
    return recon.Corrections(**values_of(CorrectionOptions, options))
