"""How many copies of a simulated activation are flagged, and how many truly active voxels.

Usage: python benchmarks/task_leakage.py [RUNS]. Each run has another place and other noise.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import analysis
import recon

RUN = {"matrix": 64, "frames": 150, "snr": 200, "networks": 0, "task": True}
PROTOCOLS = {
    "R = 4": {"acceleration": 4},
    "multiband 4, R = 2": {
        "acceleration": 2,
        "multiband": 4,
        "slices": 4,
        "slice_thickness": 25,
        "coils": 16,
    },
}
METHODS = {
    "tikhonov": {"method_settings": {"tikhonov": 0.1}},
    "sparse-sense": {"method": "sparse-sense", "replicas": 20},
    "sense": {},
}


def counts(path: Path, is_true: np.ndarray, fold: int, options: dict) -> np.ndarray:
    """Active and flagged voxels: on the aliases, truly active, and elsewhere."""
    events = path.with_name("run_events.tsv")
    maps = analysis.audit_run(path, events=events, contrast="faces", **options).activation.maps
    shifted = [np.roll(is_true.any(axis=0), rows, axis=0) for rows in range(0, 64, fold)]
    is_alias = np.any(shifted, axis=0) & ~is_true
    marks = maps.q.values[0] < 0.05, maps.leakage_could_explain.values[0]
    places = is_alias, is_true, ~is_alias & ~is_true
    return np.array([[(mark & place).sum() for mark in marks] for place in places])


def main(runs: int, folder: Path) -> None:
    print("flagged of active: on the aliases, truly active, elsewhere")
    for name, protocol in PROTOCOLS.items():
        slices = protocol.get("slices", 1)
        fold = 64 // (protocol["acceleration"] * slices)
        methods = {key: each for key, each in METHODS.items() if slices == 1 or key == "tikhonov"}
        for patches in (1, 2):
            totals = dict.fromkeys(methods, 0)
            for seed in range(runs):
                column, row = np.random.default_rng(seed).integers((22, 36), (43, 46))
                # The second patch lies on an alias of the first: in the next band, if there is one.
                second = (column, row - (16 if slices == 1 else 24), (slices // 2 - 1) % slices)
                voxels = [(column, row, slices // 2), second][:patches]
                settings = recon.Simulation(**RUN, **protocol, seed=seed, task_voxel=voxels)
                with np.load(recon.simulate(folder / "run.h5", settings, overwrite=True)) as truth:
                    is_true = truth["activation"] > 0
                for method, options in methods.items():
                    totals[method] += counts(folder / "run.h5", is_true, fold, options)
            for method, total in totals.items():
                cells = ", ".join(f"{flagged} of {active}" for active, flagged in total)
                print(f"{name}, {patches} patches, {method}: {cells}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(int(sys.argv[1]) if sys.argv[1:] else 5, Path(scratch))
