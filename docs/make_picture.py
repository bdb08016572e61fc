"""Draws the README's picture from a simulated run: python docs/make_picture.py"""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import analysis
import recon

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "run.h5"
    recon.simulate(path, recon.Simulation(frames=490, networks=0))
    scan = recon.read(path)
    audit = analysis.audit(scan, recon.Sense().fit(scan), fwhm=6)
    seed = audit.seed((40, 48, 0))

assert audit.gfactor is not None and seed.observed is not None
outside = ~audit.mask.values[0]
correlation = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
panels = {
    "Simulated run, R = 3\nno true connections": (np.abs(audit.mean), {"cmap": "gray"}),
    "g-factor": (audit.gfactor, {"cmap": "viridis", "vmin": 1}),
    "Correlation with the seed:\npredicted from the chain": (seed.induced["mag"], correlation),
    "Correlation with the seed:\nobserved in 490 frames": (seed.observed["mag"], correlation),
}
figure = Figure(figsize=(11, 3.4), layout="compressed")
for axes, (title, (values, style)) in zip(figure.subplots(1, 4), panels.items(), strict=True):
    image = axes.imshow(np.ma.masked_where(outside, values.values[0]), **style)
    axes.set(title=title, xticks=[], yticks=[], xlim=(8, 88), facecolor="black")
    figure.colorbar(image, shrink=0.85)
    if style is correlation:
        axes.plot(40, 48, "ko", markersize=20, markerfacecolor="none")
figure.savefig(Path(__file__).with_name("induced_correlation.png"), dpi=110)
