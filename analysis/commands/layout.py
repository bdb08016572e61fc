"""From options to a Layout."""

import recon
from analysis.cli.declaring import Options, values_of
from analysis.cli.layout_options import LayoutOptions


def layout_of(options: Options) -> recon.Layout:
    return recon.Layout(**values_of(LayoutOptions, options))
