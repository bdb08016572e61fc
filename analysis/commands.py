"""What each command does, given its parsed options."""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import recon
from ammust import InputError
from analysis.auditing import Audit
from analysis.output import names
from analysis.output.results import save_series
from analysis.output.saved import load
from analysis.pseudo_replicas import ReplicaPlan
from analysis.reconstruction import Progress, Reconstruction, describe_scan, scan_warnings
from analysis.run_noise import RunNoise
from analysis.seeds import locate_seed
from analysis.smoothing import Smoothing
from recon.registry import describe_settings, make_method
from recon.staging import earlier_results, staged

Options = SimpleNamespace


def demo(options: Options) -> None:
    folder, settings = options.output, recon.Simulation(frames=200)
    raw = r"demo\.h5|demo_truth\.npz"
    with staged(folder, f"{raw}|{names.owned_by('demo')}", options.overwrite) as stage:
        with _progress("Simulating", settings.frames) as progress:
            recon.simulate(stage / "demo.h5", settings, progress=progress)
        scan = recon.read(stage / "demo.h5")
        result = _audited(
            Reconstruction(scan, make_method("sense", {}).fit(scan), Smoothing(5.0)), ReplicaPlan()
        )
        result.seed()
        result.seed(mm=(-55, -15, 0))
        report = result.save(stage)
    _conclude(result, folder / report.name)


def simulate(options: Options) -> None:
    sizes = _numbers(options.matrix.lower().replace("x", ","), "--matrix", (1, 2), int)
    same = ("phantom", "slices", "coils", "frames", "calibration_lines", "oversampling")
    also = (
        "sampling",
        "regular_factor",
        "partial_fourier",
        "snr",
        "tr",
        "networks",
        "network_amplitude",
    )
    settings = recon.Simulation(
        matrix=(sizes[0], sizes[-1]),
        acceleration=options.accelerate,
        seed=options.random_seed,
        **{name: getattr(options, name) for name in same + also},
    )
    with _progress("Simulating", settings.frames) as progress:
        truth = recon.simulate(
            options.output, settings, overwrite=options.overwrite, progress=progress
        )
    print(f"Run: {options.output}\nTruth: {truth}")


def info(options: Options) -> None:
    method, scan = _method(options), _scan(options)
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
    _warn([*warnings, *noise.warnings])


def reconstruct(options: Options) -> None:
    reconstruction = _reconstruction(options, [])
    with _progress("Reconstructing", reconstruction.scan.frames) as progress:
        series = save_series(reconstruction, options.output, options.overwrite, progress)
    _warn(reconstruction.summary()["warnings"])
    print(f"Series: {series}")


def audit(options: Options) -> None:
    seeds, plan = _seeds(options), ReplicaPlan(options.replicas, options.sampled)
    result = _audited(_reconstruction(options, seeds), plan)
    for each in seeds:
        result.seed(**each)
    _conclude(result, result.save(options.output, overwrite=options.overwrite))


def seed(options: Options) -> None:
    if not (seeds := _seeds(options)):
        raise InputError("No seed was given. Add --seed-voxel I,J,K or --seed-mm X,Y,Z.")
    saved = load(options.folder)
    maps = [saved.seed(**each) for each in seeds]
    if maps[0].leakage is None:
        _warn(["This model gives no leakage maps. For those, give the seeds to `ammust audit`."])
    for each, picture in zip(maps, saved.save_seeds(maps), strict=True):
        print(f"Seed at voxel {','.join(map(str, each.voxel))}: {picture}, with its maps beside it")


def _numbers(text: str, option: str, counts: Sequence[int], kind: type) -> tuple[Any, ...]:
    words = text.strip("()[] ").replace("−", "-").replace(",", " ").split()
    try:
        if len(words) in counts:
            return tuple(map(kind, words))
    except ValueError:
        pass
    wanted = f"{' or '.join(map(str, counts))} {'whole ' * (kind is int)}numbers"
    raise InputError(f"{option} takes {wanted} separated by commas, not {text!r}.")


def _seeds(options: Options) -> list[dict[str, Any]]:
    voxels = [_numbers(text, "--seed-voxel", [3], int) for text in options.seed_voxel or []]
    points = [_numbers(text, "--seed-mm", [3], float) for text in options.seed_mm or []]
    return [{"voxel": each, "mm": None} for each in voxels] + [
        {"voxel": None, "mm": each} for each in points
    ]


def _method(options: Options) -> recon.Method:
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


def _scan(options: Options) -> recon.Scan:
    same = ("axes", "variable", "domain", "accelerate", "calibration_lines", "tr")
    also = ("sampling", "regular_factor", "accelerate_readout", "keep_calibration")
    size = options.voxel_size and _numbers(options.voxel_size, "--voxel-size", [3], float)
    return recon.read(
        options.source,
        voxel_size=size or None,
        **{name: getattr(options, name) for name in same + also},
    )


def _reconstruction(options: Options, seeds: Sequence[dict[str, Any]]) -> Reconstruction:
    """Everything that can be refused is checked before the slow work begins."""
    smoothing, method = (
        Smoothing(options.fwhm, options.in_plane, options.preserve),
        _method(options),
    )
    owned = names.owned_by(names.stem_of(options.source.name))
    earlier_results(options.output, owned, options.overwrite)
    scan = _scan(options)
    smoothing.operator(scan)
    for each in seeds:
        locate_seed(scan.image_space, scan.geometry, **each)
    return Reconstruction(scan, method.fit(scan), smoothing)


def _audited(reconstruction: Reconstruction, plan: ReplicaPlan) -> Audit:
    with _progress("Reconstructing", reconstruction.scan.frames) as progress:
        return Audit(RunNoise(reconstruction, plan, progress))


def _conclude(result: Audit, report: Path) -> None:
    _warn(result.summary["warnings"])
    print(f"{result.summary['finding']}\nReport: {report}")


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


@contextmanager
def _progress(description: str, total: int) -> Iterator[Progress | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=total)
        yield lambda frames: bar.advance(task, frames)
