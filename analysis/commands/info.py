"""`ammust info`."""

import json

import recon
from ammust import InputError
from analysis.cli.declaring import Options
from analysis.cli.terminal import warn
from analysis.commands.inputs import method_of, scan_of
from analysis.reconstruction import describe_scan, scan_warnings
from recon.registry import describe_settings


def info(options: Options) -> None:
    method, scan = method_of(options), scan_of(options)
    noise, warnings = recon.estimate_noise(scan, method.noise), scan_warnings(scan)
    try:
        method.check(scan)
    except InputError as error:
        warnings.append(f"It cannot be reconstructed as it is: {error}")
    described = describe_scan(scan)
    if options.as_json:
        plan = {"method": method.name, "settings": method.settings(), "noise_source": noise.source}
        notes = {"assumptions": list(scan.assumptions), "warnings": [*warnings, *noise.warnings]}
        print(json.dumps(described | plan | notes, indent=2))
        return
    described["affine"] = described["affine"] and "known"
    for key, value in (described | {"noise_source": noise.source, "method": method.name}).items():
        text = " × ".join(f"{each:g}" for each in value) if isinstance(value, list) else value
        print(f"{key.replace('_', ' '):<20}{'unknown' if value is None else text}")
    print("\nSettings of the method (--set NAME=VALUE):")
    about = describe_settings(method)
    for key, value in method.settings().items():
        print(f"  {f'{key}={value}':<26}{about[key]}")
    for assumption in scan.assumptions:
        print(f"Note: {assumption}")
    warn([*warnings, *noise.warnings])
