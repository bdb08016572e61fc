"""What an audit is to test, checked before the slow work begins."""

from dataclasses import dataclass, field

from ammust import InputError
from analysis.regions.placement import Regions, chosen_regions
from analysis.settings.audit import Settings
from analysis.settings.declaring import values_of
from analysis.timeseries.cleaning import FEWEST_FRAMES, Cleaning
from analysis.timeseries.pipeline import Pipeline
from analysis.timeseries.spectra import Spectra
from recon import Method, Scan


@dataclass(frozen=True)
class Plan:
    """Without a cleaning, nothing is tested."""

    cleaning: Cleaning | None = None
    regions: Regions | None = None
    settings: Settings = field(default_factory=Settings)

    @classmethod
    def of(cls, scan: Scan, method: Method, settings: Settings) -> "Plan":
        pipeline = Pipeline(**values_of(Pipeline, settings))
        regions = chosen_regions(settings, scan.image_space, scan.geometry)
        has_scale = not (isinstance(method.noise, str) and method.noise == "white")
        if regions is None and pipeline.is_empty:
            if len(scan.signal_frames) < FEWEST_FRAMES or not has_scale:
                return cls(settings=settings)
        elif not has_scale:
            raise InputError(
                "Testing connections needs the scale of the noise, which `noise=white` leaves "
                "open. Use `noise=auto`, or give a noise scan."
            )
        cleaning = pipeline.for_run(
            scan.frames, scan.repetition_time, scan.timing.slice_times, scan.references.empty_frames
        )
        if not pipeline.is_empty:
            Spectra(cleaning)
        return cls(cleaning, regions, settings)
