"""Whether fMRIPrep's table of confounds is of the run whose motion matrices it came with."""

from pathlib import Path

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from analysis.noise.checks import Check
from analysis.preprocessing.realignment import COLUMNS, parameters
from analysis.timeseries.confounds import read_confounds

# The table and the matrices come from one estimate, so nearly all is explained. By chance it is
# six over the frames.
_LEAST_EXPLAINED = 0.5


def check_confounds(table: Path, matrices: Array) -> tuple[Check, ...]:
    """No check where the table has no motion to compare.

    Conventions mix the six parameters linearly, so one set is regressed on the other. Their steps
    are compared, since any two drifts look alike.
    """
    try:
        given = read_confounds(table, COLUMNS[:6], len(matrices)).values
    except InputError:
        return ()
    steps = np.diff(given, axis=0)
    steps = steps[:, steps.any(axis=0)]
    if not steps.size:
        return ()
    own = np.diff(parameters(matrices, np.zeros(3)), axis=0)
    fitted = own @ np.linalg.lstsq(own, steps)[0]
    explained = float(np.median(np.sum(fitted**2, axis=0) / np.sum(steps**2, axis=0)))
    fits = explained >= _LEAST_EXPLAINED
    record = {
        "verdict": "fits" if fits else "does not fit",
        "motion_explained": round(explained, 3),
    }
    warning = (
        f"{table.name} seems to be of another run: this run's motion matrices explain "
        f"{explained:.0%} of the steps in its motion parameters. Check that all files come from "
        "one call of fMRIPrep on this run."
    )
    return (Check("confounds", record, () if fits else (warning,)),)
