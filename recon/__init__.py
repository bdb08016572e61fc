"""From raw data to images: readers, calibration, methods and simulation."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from recon.calibration.noise import estimate_noise
    from recon.corrections import Corrections
    from recon.data.scan import Scan
    from recon.method import Method, Model
    from recon.methods.black_box import BlackBox
    from recon.methods.combination.local import LocalSvd, MlCombination
    from recon.methods.combination.optimal import OptimalCombination
    from recon.methods.combination.smooth import LsCombination
    from recon.methods.combination.sum_of_squares import SumOfSquares
    from recon.methods.grappa import Grappa
    from recon.methods.iterative_sense import IterativeSense
    from recon.methods.ml_sense.method import MlSense
    from recon.methods.ml_sense.tikhonov import TikhonovSense
    from recon.methods.nlinv.method import Nlinv
    from recon.methods.registry import register_method
    from recon.methods.sense import Sense
    from recon.methods.slice_grappa import SliceGrappa
    from recon.methods.sparse.cs_sense import CsSense
    from recon.methods.sparse.sparse_mri import SparseMri
    from recon.methods.sparse.sparse_sense import SparseSense
    from recon.readers.contract import Reader
    from recon.readers.layout import Layout
    from recon.readers.registry import register_reader
    from recon.reading import read
    from recon.simulation.settings import Simulation
    from recon.simulation.writer import simulate

__all__ = [
    "BlackBox",
    "Corrections",
    "CsSense",
    "Grappa",
    "IterativeSense",
    "Layout",
    "LocalSvd",
    "LsCombination",
    "Method",
    "MlCombination",
    "MlSense",
    "Model",
    "Nlinv",
    "OptimalCombination",
    "Reader",
    "Scan",
    "Sense",
    "Simulation",
    "SliceGrappa",
    "SparseMri",
    "SparseSense",
    "SumOfSquares",
    "TikhonovSense",
    "estimate_noise",
    "read",
    "register_method",
    "register_reader",
    "simulate",
]

# Imported at first use, so that reading a file does not wait for the simulator, or for any method.
_MODULES = {
    "calibration.noise": ("estimate_noise",),
    "corrections": ("Corrections",),
    "data.scan": ("Scan",),
    "reading": ("read",),
    "readers.contract": ("Reader",),
    "readers.layout": ("Layout",),
    "readers.registry": ("register_reader",),
    "simulation.settings": ("Simulation",),
    "simulation.writer": ("simulate",),
    "method": ("Model",),
}


def __getattr__(name: str) -> Any:
    if name in __all__:
        module = next((each for each, own in _MODULES.items() if name in own), "methods.registry")
        return getattr(import_module(f"recon.{module}"), name)
    if name.isidentifier() and find_spec(f"recon.{name}"):
        return import_module(f"recon.{name}")
    raise AttributeError(f"module 'recon' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
