"""From settings to a scan and a method."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import recon
from ammust import InputError
from analysis.noise.pseudo_replicas import ReplicaPlan
from analysis.settings import groups
from analysis.settings.audit import Settings, numbers
from analysis.settings.declaring import values_of
from analysis.sources.raw.field_maps import corrections_of
from analysis.sources.raw.sidecars import acquisition_fields
from analysis.timeseries.own_steps.placed import OwnSteps, own_steps
from analysis.timeseries.reconstruction import Reconstruction
from analysis.timeseries.smoothing import Smoothing
from recon.methods.registry import make_method
from recon.readers.registry import echoes_of


def method_of(settings: Settings) -> recon.Method:
    named = {
        "sensitivities": settings.maps,
        "sensitivity_axes": settings.maps_axes,
        "noise": settings.noise,
    }
    values = {key: value for key, value in named.items() if value is not None}
    for text in settings.method_settings:
        typed, equals, value = text.partition("=")
        key = typed.strip().lower().replace("-", "_")
        if not equals:
            raise InputError(
                f"`method_settings` takes NAME=VALUE, such as tikhonov=0.01, not {text!r}."
            )
        if key in values and str(values[key]) != value:
            raise InputError(f"`method_settings` gives {key} twice. Leave one out.")
        values[key] = value
    return make_method(settings.method.lower(), values, settings.command)


def _layout_of(settings: Settings) -> recon.Layout:
    own = values_of(groups.LayoutSettings, settings)
    return recon.Layout(multiband=settings.multiband, caipi_shift=settings.caipi_shift, **own)


def scan_of(path: Path, settings: Settings) -> recon.Scan:
    if settings.accelerate % 1:
        raise InputError(
            f"For raw data, `accelerate` is a whole number, not {settings.accelerate:g}."
        )
    same = values_of(groups.ArraySettings, settings) | values_of(
        groups.UndersamplingSettings, settings
    )
    same["voxel_size"] = (size := settings.voxel_size or None) and numbers(
        size, "voxel_size", (3,), float
    )
    same |= {"layout": _layout_of(settings), "corrections": corrections_of(settings)}
    return recon.read(path, accelerate=int(settings.accelerate), tr=settings.tr, **same)


def each_echo(path: Path, settings: Settings) -> list[Settings]:
    """The settings for each echo of the file, or for the one that was chosen."""
    count = (
        1 if settings.echo is not None else echoes_of(path, _layout_of(settings), settings.variable)
    )
    return [settings] if count == 1 else [replace(settings, echo=n + 1) for n in range(count)]


@dataclass(frozen=True, eq=False)
class RawInputs:
    """All that a reconstruction needs, checked, with the slow fit still to do.

    `model` is one that the user fitted to `scan`.
    """

    scan: recon.Scan
    method: recon.Method
    smoothing: Smoothing
    steps: OwnSteps
    model: recon.Model | None = None

    @property
    def written(self) -> recon.Scan:
        """Its `image_space` and `geometry` are those of the series, and so of regions and seeds."""
        return self.steps.written(self.scan)

    @property
    def fields(self) -> dict[str, Any]:
        """The series' BIDS fields."""
        return acquisition_fields(self.scan, self.written)

    def fitted(self) -> Reconstruction:
        model = self.model
        if model is None or self.steps.needs_new_fit:
            model = self.method.fit(self.steps.to_fit(self.scan))
        return Reconstruction(self.scan, model, self.smoothing, self.steps)


def inputs_of_file(path: Path, settings: Settings) -> RawInputs:
    method = method_of(settings)
    return _inputs(scan_of(path, settings), method, settings)


def inputs_of_model(scan: recon.Scan, model: recon.Model, settings: Settings) -> RawInputs:
    return replace(_inputs(scan, model.method, settings), model=model)


def _inputs(scan: recon.Scan, method: recon.Method, settings: Settings) -> RawInputs:
    smoothing = Smoothing(settings.fwhm, settings.in_plane, settings.preserve)
    steps = own_steps(scan, settings.before, settings.after)
    smoothing.operator(steps.written(scan))
    return RawInputs(scan, method, smoothing, steps)


def replica_plan(settings: Settings) -> ReplicaPlan:
    return ReplicaPlan(settings.replicas, settings.sampled, settings.leakage)
