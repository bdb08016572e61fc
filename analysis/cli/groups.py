"""Which groups of options describe a scan, its reconstruction and its audit."""

from analysis.cli import options
from analysis.cli.connectivity_options import ConnectivityOptions
from analysis.cli.correction_options import CorrectionOptions
from analysis.cli.image_options import ImageOptions
from analysis.cli.layout_options import LayoutOptions

SCAN = (
    options.Acceleration,
    options.Undersampling,
    options.Arrays,
    options.FrameTime,
    LayoutOptions,
    CorrectionOptions,
)
METHOD = (options.MethodChoice, options.MethodSettings)
RECONSTRUCTION = (*METHOD, options.Smoothing, *SCAN)
AUDIT = (options.Seeds, ConnectivityOptions, *RECONSTRUCTION, options.Replicas, ImageOptions)
