"""From options to a scan, a method and seeds."""

from typing import Any

import recon
from ammust import InputError
from analysis.cli.declaring import Options, numbers
from analysis.commands.corrections import corrections_of
from analysis.commands.layout import layout_of
from analysis.output import names
from analysis.output.staging import earlier_results
from analysis.smoothing import Smoothing
from recon.methods.registry import make_method
from recon.readers.registry import echoes_of


def seeds_of(options: Options) -> list[dict[str, Any]]:
    voxels = [numbers(text, "--seed-voxel", [3], int) for text in options.seed_voxel or []]
    points = [numbers(text, "--seed-mm", [3], float) for text in options.seed_mm or []]
    return [{"voxel": each, "mm": None} for each in voxels] + [
        {"voxel": None, "mm": each} for each in points
    ]


def method_of(options: Options) -> recon.Method:
    named = {
        "sensitivities": options.maps,
        "sensitivity_axes": options.maps_axes,
        "noise": options.noise,
    }
    settings = {key: value for key, value in named.items() if value is not None}
    for text in options.settings or []:
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, such as tikhonov=0.01, not {text!r}.")
        settings[key] = value
    return make_method(options.method.lower(), settings)


def scan_of(options: Options) -> recon.Scan:
    same = ("axes", "variable", "domain", "accelerate", "calibration_lines", "tr")
    also = ("sampling", "regular_factor", "accelerate_readout", "keep_calibration")
    size = options.voxel_size and numbers(options.voxel_size, "--voxel-size", [3], float)
    return recon.read(
        options.source,
        voxel_size=size or None,
        layout=layout_of(options),
        corrections=corrections_of(options),
        **{name: getattr(options, name) for name in same + also},
    )


def each_echo(options: Options) -> list[Options]:
    """The options for each echo of the file, or for the one that was chosen."""
    if options.echo is not None:
        return [options]
    count = echoes_of(options.source, layout_of(options), options.variable)
    if count == 1:
        return [options]
    return [Options(**vars(options) | {"echo": echo}) for echo in range(1, count + 1)]


def checked_inputs(options: Options) -> tuple[recon.Scan, recon.Method, Smoothing]:
    """Reads the header, and makes sure that the results can be written."""
    smoothing = Smoothing(options.fwhm, options.in_plane, options.preserve)
    method, scan = method_of(options), scan_of(options)
    earlier_results(options.output, names.owned_by(names.stem_of(scan.name)), options.overwrite)
    smoothing.operator(scan)
    return scan, method, smoothing
