"""Two sites that differ only in acceleration: the share of connections that differ at p < 0.05.

    python -m benchmarks.two_sites [--subjects 20] [--amplitude 0.015] [--seed 0]

Each subject has their own variant of one connectome. The raw runs are audited, and then the
NIfTI series that those audits wrote. The signal's amplitude is a share of the intensity.
"""

import argparse
import tempfile
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pandas as pd

import analysis
import recon
from benchmarks.estimated_noise import slow, squares
from recon.simulation.acquisitions import write_run
from recon.simulation.run import SimulatedRun

ACCELERATIONS = {"A": 2, "B": 4}
FRAMES = 200
PARCEL_SIDE = 4
NETWORKS = 3


class ConnectedRun(SimulatedRun):
    """Each parcel's signal mixes a few networks' with its own."""

    def __init__(self, settings, connectome_seed):
        super().__init__(settings)
        magnitude = np.abs(self.object)
        self.parcels = squares(magnitude > 0.15 * magnitude.max(), PARCEL_SIDE)
        shape = (self.parcels.max(), NETWORKS)
        self.loadings = np.random.default_rng(connectome_seed).normal([0.8, 0, 0], 0.45, shape)

    def _physiology(self):
        rng = np.random.default_rng([self.settings.seed, 1])
        loadings = self.loadings + rng.normal(0, 0.15, self.loadings.shape)
        signals = slow(rng, FRAMES, NETWORKS) @ loadings.T + 0.7 * slow(rng, FRAMES, len(loadings))
        signals *= self.settings.physiology / np.sqrt((loadings**2).sum(axis=1) + 0.7**2)
        return (np.append(0, frame)[self.parcels] for frame in signals)


def simulate(folder, subjects, amplitude, seed):
    """Returns each subject's site."""
    sites = {}
    for number in range(2 * subjects):
        name = f"sub-{number:03}"
        sites[name] = "AB"[number % 2]
        settings = recon.Simulation(
            matrix=(48, 48),
            coils=12,
            frames=FRAMES,
            acceleration=ACCELERATIONS[sites[name]],
            networks=0,
            physiology=amplitude,
            seed=1000 * seed + number,
        )
        run = ConnectedRun(settings, seed)
        with h5py.File(folder / f"{name}.h5", "w") as file:
            write_run(file, run, None)
    affine = recon.read(folder / f"{name}.h5").geometry.affine
    nib.save(nib.Nifti1Image(run.parcels.T, affine), folder / "atlas.nii")
    return sites


def compare(folder, kind, inputs, sites):
    table = folder / f"{kind}.tsv"
    rows = {"input": inputs, "name": list(sites), "site": list(sites.values())}
    pd.DataFrame(rows).to_csv(table, sep="\t", index=False)
    result = analysis.study(table, folder / kind, atlas=folder / "atlas.nii", group_by="site")
    if result.failures:
        raise SystemExit(str(result.failures))
    shares = {site: [] for site in ACCELERATIONS}
    for name, site in sites.items():
        path = folder / kind / name / f"{name}_desc-pooled_regions.tsv"
        shares[site].append(pd.read_csv(path, sep="\t").thermal_share.median())
    pairs = pd.read_csv(folder / kind / "study-differences.tsv", sep="\t")
    known = pairs[pairs.is_disattenuated]
    print(
        f"{kind}: thermal shares {np.mean(shares['A']):.2f} and {np.mean(shares['B']):.2f}. Of "
        f"{len(pairs)} pairs, Pearson {(pairs.p_uncorrected < 0.05).mean():.1%}, without noise "
        f"{(pairs.p < 0.05).mean():.1%}; of the {len(known)} that are disattenuated, "
        f"{(known.p < 0.05).mean():.1%}.",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=20, help="at each site")
    parser.add_argument("--amplitude", type=float, default=0.015)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        sites = simulate(folder, options.subjects, options.amplitude, options.seed)
        compare(folder, "raw", [f"{name}.h5" for name in sites], sites)
        series = [f"raw/{name}/{name}_part-mag_bold.nii.gz" for name in sites]
        compare(folder, "images", series, sites)


if __name__ == "__main__":
    main()
