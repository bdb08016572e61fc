"""Draws the manual's pictures: python -m docs.make_pictures"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

import analysis
import recon
from ammust.operators.fourier import centred_fft
from docs.examples import run_examples

DOCS = Path(__file__).parent
PICTURES = DOCS / "pictures"
GREY, CORRELATION = {"cmap": "gray"}, {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
# The seed and the two voxels that fold onto it, as rows of column 40.
COLUMN, ROWS = 40, (16, 48, 80)
SCANS = {"siemens_grappa3": "Siemens, R = 3", "philips_multiband4": "Philips, multiband 4, R = 3"}


def row_of(panels: dict, name: str, marks: dict[int, tuple] | None = None) -> None:
    figure = Figure(figsize=(2.6 * len(panels), 3.1), layout="compressed")
    for at, (axes, (title, (values, style))) in enumerate(
        zip(figure.subplots(1, len(panels)), panels.items(), strict=True)
    ):
        image = axes.imshow(values, **style)
        axes.set(title=title, xticks=[], yticks=[], facecolor="black")
        if "vmin" in style:
            figure.colorbar(image, shrink=0.8)
        for row in (marks or {}).get(at, ()):
            colour = "black" if style is CORRELATION else "orange"
            axes.plot(COLUMN, row, "o", color=colour, markersize=16, markerfacecolor="none")
    figure.savefig(PICTURES / f"{name}.png", dpi=100)


def why(folder: Path) -> None:
    truth = np.load(recon.simulate(folder / "why.h5", recon.Simulation(frames=490, networks=0)))
    head, coils = truth["object"][0], truth["sensitivities"][0]
    kspace, kept = centred_fft(head, (0, 1)), np.arange(96)[:, None] % 3 == 0

    def folded(image: np.ndarray) -> np.ndarray:
        return np.abs(centred_fft(centred_fft(image, (0, 1)) * kept, (0, 1), inverse=True))

    shown = np.log1p(np.abs(kspace))
    panels = {"All lines of k-space": shown, "Their image": np.abs(head)}
    panels |= {"Every third line": shown * kept, "Their image: folded": folded(head)}
    row_of(
        {title: (each, GREY) for title, each in panels.items()}, "folding", {1: ROWS, 3: ROWS[1:2]}
    )
    panels = {}
    for name, coil in ("front", 0), ("rear", 3):
        panels[f"A {name} coil's view"] = np.abs(coils[coil] * head), GREY
        panels[f"The {name} coil, folded"] = folded(coils[coil] * head), GREY
    row_of(panels, "coils", {0: ROWS, 1: ROWS[1:2], 2: ROWS, 3: ROWS[1:2]})
    audit = analysis.audit_run(folder / "why.h5", fwhm=6)
    seed = audit.seed((COLUMN, ROWS[1], 0))
    maps = {
        "Unfolded image": (np.abs(audit.mean), GREY),
        "g-factor": (audit.gfactor, {"cmap": "viridis", "vmin": 1}),
        "Correlation with the seed:\npredicted": (seed.induced["mag"], CORRELATION),
        "Correlation with the seed:\nobserved in 490 frames": (seed.observed["mag"], CORRELATION),
    }
    panels = {title: (each.where(audit.mask)[0], style) for title, (each, style) in maps.items()}
    row_of(panels, "induced_correlation", {2: ROWS[1:2], 3: ROWS[1:2]})


def region_size() -> None:
    table = pd.read_csv(DOCS / "region_size.tsv", sep="\t")
    figure = Figure(figsize=(8.4, 3.2), layout="constrained")
    titles = {
        "induced": "False correlation with the alias",
        "attenuation": "Shrinkage of a true connection",
    }
    for axes, (column, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for scan, own in table.groupby("scan", sort=False):
            axes.plot(own.voxels, own[column], "o-", label=SCANS[scan])
        axes.set(title=title, xscale="log", xlabel="voxels in each region", ylim=(0, None))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.spines[["top", "right"]].set_visible(False)
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    figure.axes[0].legend(frameon=False)
    figure.savefig(PICTURES / "region_size.png", dpi=110)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        why(Path(scratch))
        region_size()
        run_examples(DOCS / "tutorial.md", Path(scratch))
        shutil.copy(Path(scratch, "matrices.png"), PICTURES)
        shutil.copy(Path(scratch, "estimated/run_part-mag_bold_seed-1.png"), PICTURES / "seed.png")
