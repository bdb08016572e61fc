"""From settings to a scan and a method."""

from dataclasses import replace
from pathlib import Path

import recon
from ammust import InputError
from analysis.settings import groups
from analysis.settings.audit import Settings, numbers
from analysis.settings.declaring import values_of
from analysis.sources.raw.field_maps import corrections_of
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
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError(
                f"`method_settings` takes NAME=VALUE, such as tikhonov=0.01, not {text!r}."
            )
        values[key] = value
    return make_method(settings.method.lower(), values)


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


def checked_inputs(path: Path, settings: Settings) -> tuple[recon.Scan, recon.Method, Smoothing]:
    smoothing = Smoothing(settings.fwhm, settings.in_plane, settings.preserve)
    method, scan = method_of(settings), scan_of(path, settings)
    smoothing.operator(scan)
    return scan, method, smoothing
