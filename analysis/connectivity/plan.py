"""What an audit is to test, checked before the slow work begins."""

from dataclasses import dataclass
from typing import Any

from ammust import InputError, Space
from analysis.connectivity.cleaning import FEWEST_FRAMES, Cleaning
from analysis.connectivity.pipeline import Pipeline
from analysis.connectivity.regions import Regions, from_atlas, from_spheres
from analysis.connectivity.spectra import Spectra
from recon import Method, Scan
from recon.data.geometry import Geometry


@dataclass(frozen=True)
class Plan:
    """Without a cleaning, nothing is tested."""

    cleaning: Cleaning | None = None
    regions: Regions | None = None

    @classmethod
    def of(cls, scan: Scan, method: Method, pipeline: Pipeline, regions: Regions | None) -> "Plan":
        has_scale = not (isinstance(method.noise, str) and method.noise == "white")
        if regions is None and pipeline.is_empty:
            if scan.frames < FEWEST_FRAMES or not has_scale:
                return cls()
        elif not has_scale:
            raise InputError(
                "Testing connections needs the scale of the noise, which --noise white leaves "
                "open. Use --noise auto, or give a noise scan."
            )
        cleaning = pipeline.for_run(scan.frames, scan.repetition_time, scan.timing.slice_times)
        if not pipeline.is_empty:
            Spectra(cleaning)
        return cls(cleaning, regions)


def chosen_regions(
    atlas: Any, names: Any, spheres: Any, radius: float | None, space: Space, geometry: Geometry
) -> Regions | None:
    if atlas is not None and spheres is not None:
        raise InputError("Give regions as either --atlas or --spheres, not both.")
    if names is not None and atlas is None:
        raise InputError("--atlas-names names the labels of an atlas. Give one with --atlas.")
    if radius is not None and spheres is None:
        raise InputError("--radius is that of spheres. Give their centres with --spheres.")
    if atlas is not None:
        return from_atlas(atlas, names, space, geometry)
    return None if spheres is None else from_spheres(spheres, radius, space, geometry)
