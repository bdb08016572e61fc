"""`ammust info`."""

import json
from typing import Any

import recon
from ammust import InputError
from analysis.cli.commands import settings_of
from analysis.cli.declaring import Options
from analysis.cli.terminal import warn
from analysis.settings.messages import as_flags, with_flags
from analysis.sources.raw.inputs import each_echo, method_of, scan_of
from analysis.sources.raw.sidecars import acquisition_fields
from analysis.timeseries.reconstruction import describe_scan, scan_warnings
from recon.methods.registry import describe_settings


def run(options: Options) -> None:
    settings = settings_of(options)
    method = method_of(settings)
    echoes = each_echo(options.source, settings)
    scan = scan_of(options.source, echoes[0])
    noise = recon.estimate_noise(scan, method.noise)
    warnings = scan_warnings(scan)
    try:
        method.check(scan)
    except InputError as error:
        warnings.append(f"It cannot be reconstructed as it is: {error}")
    described = describe_scan(scan)
    described["phase_encoding"] = acquisition_fields(scan).get("PhaseEncodingDirection")
    if scan.multiband:
        described["slice_groups"] = scan.multiband.groups
    if len(echoes) > 1:
        described["echoes"] = len(echoes)
    if options.as_json:
        plan = {"method": method.name, "settings": method.settings(), "noise_source": noise.source}
        notes = {"assumptions": list(scan.assumptions), "warnings": [*warnings, *noise.warnings]}
        print(json.dumps(described | plan | with_flags(notes), indent=2))
        return
    described["affine"] = described["affine"] and "known"
    for key, value in (described | {"noise_source": noise.source, "method": method.name}).items():
        print(f"{key.replace('_', ' '):<20}{_text(key, value)}")
    print("\nSettings of the method (--set NAME=VALUE):")
    about = describe_settings(method)
    for key, value in method.settings().items():
        if key != "function":
            print(f"  {f'{key}={value}':<26}{about[key]}")
    for assumption in scan.assumptions:
        print(f"Note: {as_flags(assumption)}")
    warn([*warnings, *noise.warnings])


def _text(key: str, value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "unknown", True: "yes", False: "no"}[value]
    if key == "slice_groups":
        return ", ".join("+".join(map(str, group)) for group in value)
    if isinstance(value, list):
        return (", " if key == "slice_times_s" else " × ").join(f"{each:g}" for each in value)
    return str(value)
