"""What halving and doubling each constant of the estimator does to the scoreboard's runs.

Usage: python -m benchmarks.constants search|estimate FOLDER [FOLDER ...]

`search` varies the constants that choose the protocol, on whole runs without their sidecars.
`estimate` varies the others, on a slab of three runs. It gives the largest change in the median
thermal variance, and in the aliases' maps, relative to their root mean square.
"""

import importlib
import pkgutil
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np

from ammust import Space
from analysis.noise import estimation
from analysis.noise.estimation import estimate, search
from analysis.noise.estimation.lattices import StatedProtocol
from analysis.noise.estimation.profile import measure_profile
from analysis.noise.maps import object_mask
from analysis.timeseries.columns import Columns
from analysis.timeseries.series import SpooledSeries
from benchmarks.invariance import load
from benchmarks.scoreboard import found_in

MODULES = {
    each.name: importlib.import_module(f"{estimation.__name__}.{each.name}")
    for each in pkgutil.iter_modules(estimation.__path__)
}
OF_SEARCH = "peaks", "lattices", "protocol_fit", "ghost"
SLABS = "siemens_grappa3", "siemens_grappa2_oversampled", "siemens_unaccelerated"
# Further runs of a protocol that is there already.
REPEATS = (
    "siemens_grappa2_oversampled_run3",
    "siemens_grappa2_oversampled_run4",
    "siemens_prisma_unaccelerated",
)
# Mathematical constants, frequencies and limits of the work, which twice or half would make absurd.
FIXED = "MAD_TO_SD", "_MEDIAN_OF_CHI_SQUARE", "_TOP", "_ROUND_SHARE", "SILENT_OVERSAMPLING"


def constants(modules):
    names = {
        name
        for module in modules
        for name, value in vars(MODULES[module]).items()
        if name.isupper() and isinstance(value, int | float) and name not in FIXED
    }
    return sorted(names)


def scaled(name, factor):
    """In every module that has imported it."""
    stack = ExitStack()
    for module in MODULES.values():
        if isinstance(value := vars(module).get(name), int | float):
            stack.enter_context(mock.patch.object(module, name, type(value)(value * factor)))
    return stack


def prepared(values):
    series = SpooledSeries(
        Space(**dict(zip(("slice", "y", "x"), values.shape[1:], strict=True))), np.float32
    )
    series.append(values)
    mask = object_mask(series.mean, np.zeros(())) & (series.magnitude_std > 0)
    stated = StatedProtocol(values.shape[2], values.shape[1], values.shape[2])
    return series, (Columns(series, (2, 0, 1)), series.mean, mask, np.arange(len(values)), stated)


def protocol(found):
    fit = found.fit
    period = round(fit.seen_period) if fit.shows_period else None
    return period, fit.lattice.gap if fit.shows_gap else None


def of_search(folders):
    changes = {name: [] for name in constants(OF_SEARCH)}
    for run, path in found_in(folders):
        if run in REPEATS:
            continue
        _, (columns, mean, mask, frames, stated) = prepared(load(run, path).values)
        measured = estimate.measure_noise(columns, mean, mask, frames, stated)
        given = measured.fast, measured.neighbours, columns.turned(mean), stated
        with mock.patch.object(search, "measure_profile", return_value=measure_profile(given[0])):
            for name, listed in changes.items():
                for factor in (0.5, 2):
                    with scaled(name, factor):
                        found = protocol(search.search_aliases(*given))
                    if found != protocol(measured.search):
                        listed.append(f"{run} × {factor}: {protocol(measured.search)} to {found}")
    for name, listed in changes.items():
        print(f"| {name} | {'; '.join(listed) or 'nothing'} |")


def distance(maps, others):
    apart = sum(np.sum((maps.get(key, 0) - others.get(key, 0)) ** 2) for key in maps | others)
    return np.sqrt(apart / (sum(np.sum(each**2) for each in maps.values()) or 1))


def of_estimate(folders):
    def outcome(series, given):
        measured = estimate.measure_noise(*given)
        model = estimate.estimate_noise(measured, series).model
        verdict = protocol(measured.search), estimate.obstacle(measured, False)
        return verdict, model.variance[given[2]], dict(zip(model.offsets, model.maps, strict=True))

    runs = [
        prepared(load(name, path).values[:80, 12:20, :, 20:44])
        for name, path in found_in(folders)
        if name in SLABS
    ]
    usual = [outcome(*each) for each in runs]
    for name in sorted(set(constants(MODULES)) - set(constants(OF_SEARCH))):
        verdicts, change, of_maps = 0, 0.0, 0.0
        for factor in (0.5, 2):
            with scaled(name, factor):
                for run, (verdict, variance, maps) in zip(runs, usual, strict=True):
                    other, changed, other_maps = outcome(*run)
                    verdicts += other != verdict
                    change = max(change, abs(np.median(changed / variance) - 1))
                    of_maps = max(of_maps, distance(maps, other_maps))
        print(f"| {name} | {verdicts} verdicts | {change:.1%} | {of_maps:.0%} |", flush=True)


if __name__ == "__main__":
    {"search": of_search, "estimate": of_estimate}[sys.argv[1]](
        [Path(each) for each in sys.argv[2:]]
    )
