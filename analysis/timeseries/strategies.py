"""XCP-D's and nilearn's named choices of confounds, by fMRIPrep's headings."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from analysis.timeseries.confounds import EXPANSIONS, MOTION

# nilearn's scrubbing: the largest displacement in mm and standardised DVARS, and the fewest frames
# in a stretch that is kept.
SCRUBBING_LIMITS = {"framewise_displacement": 0.5, "std_dvars": 1.5}
_SHORTEST_STRETCH = 5
_TISSUES = ("white_matter", "csf")
_GLOBAL = ("global_signal",)
_COSINES = ("cosine*",)


@dataclass(frozen=True)
class Strategy:
    """`columns` are names or patterns. nilearn's strategies also censor the frames before the
    steady state, and one `scrubs`."""

    name: str
    columns: tuple[str, ...]
    censors_unsteady: bool = False
    scrubs: bool = False


def _expanded(*names: str) -> tuple[str, ...]:
    return tuple(name + ending for name in names for ending in ("", *EXPANSIONS))


_ACOMPCOR = (
    *(name + ending for name in MOTION for ending in ("", "_derivative1")),
    "w_comp_cor_0[0-4]",
    "c_comp_cor_0[0-4]",
    *_COSINES,
)
STRATEGIES = (
    Strategy("24P", _expanded(*MOTION)),
    Strategy("27P", (*_expanded(*MOTION), *_TISSUES, *_GLOBAL)),
    Strategy("36P", _expanded(*MOTION, *_TISSUES, *_GLOBAL)),
    Strategy("acompcor", _ACOMPCOR),
    Strategy("acompcor_gsr", (*_ACOMPCOR, *_GLOBAL)),
    Strategy("gsr_only", _GLOBAL),
    Strategy("simple", (*_expanded(*MOTION), *_TISSUES, *_COSINES), censors_unsteady=True),
    Strategy(
        "scrubbing", (*_expanded(*MOTION, *_TISSUES), *_COSINES), censors_unsteady=True, scrubs=True
    ),
)


def strategy_named(name: str) -> Strategy:
    for each in STRATEGIES:
        if each.name.lower() == str(name).strip().lower():
            return each
    known = ", ".join(each.name for each in STRATEGIES)
    raise InputError(f"`strategy` is one of {known}, not {name!r}.")


def with_short_stretches(flagged: Array) -> Array:
    """The flagged frames, and those that they would leave in short stretches."""
    censored = flagged.copy()
    if flagged.any():
        borders = [-1, *np.flatnonzero(flagged), len(flagged)]
        for before, after in pairwise(borders):
            if after - before - 1 < _SHORTEST_STRETCH:
                censored[before + 1 : after] = True
    return censored
