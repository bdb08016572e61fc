"""From raw data to images: readers, calibration, methods and simulation."""

from recon.calibration.noise import estimate_noise
from recon.corrections import Corrections
from recon.data.scan import Scan
from recon.method import Method, Model
from recon.methods.combination.local import LocalSvd, MlCombination
from recon.methods.combination.optimal import OptimalCombination
from recon.methods.combination.smooth import LsCombination
from recon.methods.combination.sum_of_squares import SumOfSquares
from recon.methods.grappa import Grappa
from recon.methods.iterative_sense import IterativeSense
from recon.methods.ml_sense.method import MlSense
from recon.methods.ml_sense.tikhonov import TikhonovSense
from recon.methods.nlinv.method import Nlinv
from recon.methods.registry import describe_in_docstring as _describe
from recon.methods.registry import register_method
from recon.methods.sense import Sense
from recon.methods.slice_grappa import SliceGrappa
from recon.methods.sparse.cs_sense import CsSense
from recon.methods.sparse.sparse_mri import SparseMri
from recon.methods.sparse.sparse_sense import SparseSense
from recon.read import read
from recon.readers.contract import Reader
from recon.readers.layout import Layout
from recon.readers.registry import register_reader
from recon.simulation.settings import Simulation
from recon.simulation.writer import simulate

__all__ = [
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

for _method in (
    Sense, TikhonovSense, IterativeSense, MlSense, Grappa, SliceGrappa, CsSense, SparseSense,
    SparseMri, Nlinv, SumOfSquares, OptimalCombination, LocalSvd, MlCombination, LsCombination,
):  # fmt: skip
    _describe(register_method(_method))
_describe(Method)
