"""From options to regions and a pipeline."""

from ammust import Space
from analysis.cli.declaring import Options
from analysis.connectivity.pipeline import Pipeline
from analysis.connectivity.plan import chosen_regions
from analysis.connectivity.regions import Regions
from recon.data.geometry import Geometry


def pipeline_of(options: Options) -> Pipeline:
    same = (
        "drop",
        "slice_timing",
        "detrend",
        "high_pass",
        "low_pass",
        "confounds",
        "global_signal",
    )
    columns = [each.strip() for text in options.confound_columns or [] for each in text.split(",")]
    return Pipeline(
        confound_columns=[each for each in columns if each],
        **{name: getattr(options, name) for name in same},
    )


def regions_of(options: Options, space: Space, geometry: Geometry) -> Regions | None:
    return chosen_regions(
        options.atlas, options.atlas_names, options.spheres, options.radius, space, geometry
    )
