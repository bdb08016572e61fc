"""Every method, with its defaults, on one simulated run: python benchmarks/methods.py [NAME ...]"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import analysis
import recon
from recon.methods.registry import METHODS

FRAMES, REPLICAS, SEEDS = 16, 100, 9
SAMPLINGS = {
    "regular": (
        {"acceleration": 4},
        "sense tikhonov-sense ml-sense grappa cs-sense sparse-sense nlinv",
    ),
    "variable": (
        {"acceleration": 4, "sampling": "variable-density", "regular_factor": 2},
        "iterative-sense cs-sense sparse-sense nlinv",
    ),
    "random": ({"acceleration": 4, "sampling": "variable-density"}, "sparse-mri"),
    "full": ({"acceleration": 1}, "sos optimal-combine svd ml-combine ls-combine"),
}


def row(method: recon.Method, scan: recon.Scan, truth: np.ndarray) -> str:
    inside = truth > 0.1 * np.percentile(truth, 99)
    start = time.perf_counter()
    model = method.fit(scan)
    fitted = time.perf_counter()
    series = np.abs(model.reconstruct(scan).values)
    per_frame = (time.perf_counter() - fitted) / FRAMES
    error = np.sqrt(((series - truth)[:, inside] ** 2).mean() / (truth[inside] ** 2).mean())
    audit = analysis.audit(scan, model, replicas=REPLICAS)
    assert audit.gfactor is not None
    kept, leaked = [], []
    for place in np.random.default_rng(0).permutation(np.argwhere(inside))[:SEEDS]:
        leakage = audit.seed(place[::-1]).leakage
        assert leakage is not None
        distant = np.abs(np.arange(truth.shape[1]) - place[1]) >= 12
        kept.append(leakage.values[tuple(place)])
        leaked.append(np.abs(leakage.values * inside)[:, distant].max())
    check = audit.summary["linearisation"]
    cells = [
        f"{error:.3f}",
        f"{audit.gfactor.values[inside].mean():.2f}",
        f"{np.median(audit.strongest.values[inside]):.2f}",
        f"{np.median(kept):.2f}",
        f"{np.median(leaked):.2f}",
        f"{fitted - start:.1f}",
        f"{1000 * per_frame:.0f}",
        audit.gfactor.attrs["obtained"] + (f" ({check['disagreement']:.0%})" if check else ""),
    ]
    return " | ".join(cells)


def main(wanted: list[str]) -> None:
    print(
        "| Sampling | Method | Error | g | Correlation | Kept | Leaked | Fit, s | Frame, ms | "
        "Maps |"
    )
    for label, (sampling, names) in SAMPLINGS.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "run.h5"
            settings = recon.Simulation(frames=FRAMES, networks=0, snr=40, **sampling)
            with np.load(recon.simulate(path, settings)) as saved:
                truth = np.abs(saved["object"]) * np.linalg.norm(saved["sensitivities"], axis=1)
            for name in names.split():
                if name in wanted or not wanted:
                    cells = row(METHODS[name](), recon.read(path), truth)
                    print(f"| {label} | `{name}` | {cells} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
