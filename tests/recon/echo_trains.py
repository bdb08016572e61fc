"""Small EPI runs, and what their corrected lines should be."""

from dataclasses import replace

import numpy as np

import recon
from recon.simulation.run import SimulatedRun
from tests.support import to_kspace

USUAL = {
    "matrix": (24, 24),
    "epi": True,
    "coils": 6,
    "frames": 2,
    "acceleration": 2,
    "snr": 1e5,
    "networks": 0,
}


def simulated(folder, **settings):
    """The path of a run, and its truth."""
    simulation = recon.Simulation(**USUAL | settings)
    recon.simulate(folder / "run.h5", simulation, overwrite=True)
    return folder / "run.h5", SimulatedRun(simulation)


def true_lines(run):
    """(excitation, coil, line, column), for single-band runs."""
    return to_kspace(run.sensitivities * run.object[:, np.newaxis])[:, :, run.lines]


def without_navigators(raw):
    return replace(raw, echo_train=replace(raw.echo_train, navigators=None))


def changed(raw, change):
    """`change(samples, frames, lines)` alters the imaging lines as they are loaded."""
    return replace(raw, load=lambda frames, lines: change(raw.load(frames, lines), frames, lines))
