"""The files of one seed."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ammust.lazy import xr
from analysis.api.seeds import SeedMaps
from analysis.audits.findings import counts
from analysis.noise.noisy_series import NoisySeries
from analysis.output import outputs
from analysis.output.json_files import write_json
from analysis.output.nifti import write_map, write_result

FORMAT_VERSION = 1
_TEST_MAPS = {name: name for name in ("observed", "induced", "corrected", "p", "q")} | {
    "only_uncorrected": "onlyUncorrected",
    "leakage_could_explain": "leakageCouldExplain",
}


def write_seed(
    folder: Path, stem: str, number: int, seed: SeedMaps, noisy: NoisySeries
) -> dict[str, Any]:
    """Returns the content of its sidecar."""
    from analysis.report.plots import as_png, leakage_figure

    def path(output: outputs.Output, **values: object) -> Path:
        return folder / output.name(stem, seed=number, **values)

    geometry = noisy.geometry
    index = seed.voxel[::-1]
    for kind, induced in seed.induced.items():
        error = f"{kind}_standard_error"
        write_result(path(outputs.SEED_INDUCED, kind=kind), induced, error, geometry)
        if seed.observed is not None:
            write_map(path(outputs.SEED_OBSERVED, kind=kind), seed.observed[kind].values, geometry)
    path(outputs.SEED_PICTURE).write_bytes(as_png(seed.plot()))
    description: dict[str, Any] = {
        "number": number,
        "voxel": list(seed.voxel),
        "mm": None if seed.mm is None else list(seed.mm),
        "in_object": bool(noisy.mask[index]),
        "obtained": {kind: each.attrs["obtained"] for kind, each in seed.induced.items()},
    }
    if seed.leakage is not None and noisy.signal_path is not None:
        change = seed.leakage.values
        write_map(path(outputs.SEED_LEAKAGE), change, geometry)
        path(outputs.LEAKAGE_PICTURE).write_bytes(as_png(leakage_figure(change, noisy, index)))
        description["leakage"] = noisy.signal_path.figures(change, noisy.mask, index)
        description["obtained"]["leakage"] = noisy.signal_path.obtained
    if (tests := seed.connectivity) is not None:
        for name, label in _TEST_MAPS.items():
            obtained = tests[name].attrs["obtained"]
            write_map(path(outputs.SEED_TEST, column=label), tests[name].values, geometry, obtained)
        description["connectivity"] = counts(tests)
    write_json(path(outputs.SEED_SIDECAR), {"format_version": FORMAT_VERSION, **description})
    return description


def seed_maps_for_target(number: int, seed: SeedMaps) -> dict[str, xr.DataArray]:
    """Those that are written in the space of the regions too, by their files' endings."""
    maps = {outputs.SEED_INDUCED.ending(seed=number, kind="mag"): seed.induced["mag"]}
    if (tests := seed.connectivity) is not None:
        for name in ("observed", "corrected", "q"):
            maps[outputs.SEED_TEST.ending(seed=number, column=name)] = tests[name]
    return maps
