"""`ammust compare`."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from ammust import InputError
from analysis.cli.commands import settings_of
from analysis.cli.declaring import Options
from analysis.cli.terminal import progress_bar, warn
from analysis.comparison import comparing
from analysis.comparison.result import comparison_files
from analysis.output.staging import earlier_results
from analysis.settings.messages import as_flags
from analysis.sources.raw.inputs import method_of, scan_of
from recon import Method
from recon.methods.registry import make_method
from recon.readers.layout import parse_shift


def run(options: Options) -> None:
    lists: dict[str, Any] = {
        "accelerations": _split(options.accelerations, "--accelerate", int),
        "directions": _split(options.directions, "--direction", str.lower),
        "fwhm": _split(options.widths, "--fwhm", float),
        "methods": _methods(options),
        "multiband": _split(options.factors, "--multiband", int),
        "caipi_shifts": options.shifts and _split(options.shifts, "--caipi-shift", parse_shift),
    }
    scan = scan_of(options.source, settings_of(options))
    earlier_results(options.output, comparison_files(scan.name), options.overwrite)
    same = ("frames", "physiological_share", "task_amplitude", "calibration_lines", "in_plane")
    with progress_bar("Comparing", 100) as advance:

        def progress(done: int, total: int) -> None:
            if advance:
                advance(100 * done // total - 100 * (done - 1) // total)

        shared = {name: getattr(options, name) for name in same}
        result = comparing.compare(scan, progress=progress, **lists, **shared)
    if not any(result.table.obtained.values):
        raise InputError(f"No protocol can run. {result.table.note.values[0]}")
    table = result.save(options.output, overwrite=options.overwrite)
    notes = result.table.note.values[result.table.obtained.values != ""]
    warn([*result.warnings, *filter(None, dict.fromkeys(notes))])
    print(f"{as_flags(str(result))}\n\n{_legend(result.settings)}")
    print(f"Table: {table}\nFigure: {table.with_suffix('.png')}")


def _legend(settings: dict[str, Any]) -> str:
    return (
        "Correlation is the median voxel's strongest with a distant voxel. False connections are "
        f"pairs among {settings['object_voxels']:,} voxels that reach p < {settings['level']} in "
        f"{settings['frames']} frames, beyond chance. Power is the share of active voxels that "
        f"a block task of {100 * settings['task_amplitude']:g}% brings to "
        f"p < {settings['detection_level']}, and leaked the distant voxels that each takes along."
    )


def _split(text: str, flag: str, kind: Callable[[str], Any]) -> list[Any]:
    try:
        return list(dict.fromkeys(kind(word) for word in text.replace(",", " ").split()))
    except InputError:
        raise
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise InputError(f"{flag} takes {wanted} separated by commas, not {text!r}.") from None


def _methods(options: Options) -> list[Method]:
    """Each method takes those of the settings that it has."""

    def key(setting: str) -> str:
        return setting.partition("=")[0].strip().lower().replace("-", "_")

    names = _split(options.methods, "--method", str.lower)
    if options.command is not None and "command" not in names:
        raise InputError("None of the methods runs `command`. Add command to `method`.")
    methods = []
    unused = list(options.method_settings or [])
    for name in names:
        command = options.command if name == "command" else None
        known = {each.name for each in fields(make_method(name, {}, command))}
        own = {
            "method": name,
            "command": command,
            "method_settings": [s for s in options.method_settings or [] if key(s) in known],
        }
        no_maps = {} if "sensitivities" in known else {"maps": None, "maps_axes": None}
        methods.append(method_of(settings_of(options).changed(**own | no_maps)))
        unused = [each for each in unused if key(each) not in known]
    if unused:
        raise InputError(
            f"None of the methods has the setting {key(unused[0])!r}. `ammust info` lists a "
            "method's settings."
        )
    return methods
