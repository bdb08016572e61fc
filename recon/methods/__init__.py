"""The built-in methods. A new one needs only an entry in METHODS."""

from recon.method import Method
from recon.methods.combination.local import LocalSvd, MlCombination
from recon.methods.combination.optimal import OptimalCombination
from recon.methods.combination.smooth import LsCombination
from recon.methods.combination.sum_of_squares import SumOfSquares
from recon.methods.grappa import Grappa
from recon.methods.iterative_sense import IterativeSense
from recon.methods.ml_sense.method import MlSense
from recon.methods.ml_sense.tikhonov import TikhonovSense
from recon.methods.nlinv.method import Nlinv
from recon.methods.sense import Sense
from recon.methods.slice_grappa import SliceGrappa
from recon.methods.sparse.cs_sense import CsSense
from recon.methods.sparse.sparse_mri import SparseMri
from recon.methods.sparse.sparse_sense import SparseSense

_CLASSES: tuple[type[Method], ...] = (
    Sense,
    TikhonovSense,
    IterativeSense,
    MlSense,
    Grappa,
    SliceGrappa,
    CsSense,
    SparseSense,
    SparseMri,
    Nlinv,
    SumOfSquares,
    OptimalCombination,
    LocalSvd,
    MlCombination,
    LsCombination,
)
METHODS = {method.name: method for method in _CLASSES}
