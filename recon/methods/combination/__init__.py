"""Ways to combine fully sampled coil images (Erdogmus and others, 2004)."""

from recon.methods.combination.local import LocalSvd, MlCombination
from recon.methods.combination.optimal import OptimalCombination
from recon.methods.combination.smooth import LsCombination
from recon.methods.combination.sum_of_squares import SumOfSquares

__all__ = ["LocalSvd", "LsCombination", "MlCombination", "OptimalCombination", "SumOfSquares"]
