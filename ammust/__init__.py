"""The algebra of MRI reconstruction: real-isomorphism operators and the noise they shape."""

from importlib.metadata import version

from ammust.covariances.base import Covariance, WhiteCovariance
from ammust.covariances.coil import CoilCovariance
from ammust.covariances.coil_voxel import CoilVoxelCovariance
from ammust.covariances.matrix import MatrixCovariance
from ammust.errors import InputError, TooLargeError
from ammust.operator import Composition, Operator
from ammust.operators.band_unfolding import BandColumnUnfolding, BandUnfolding
from ammust.operators.bands import BandCombination, BandEncoding
from ammust.operators.column_unfolding import ColumnUnfolding
from ammust.operators.combination import CoilCombination
from ammust.operators.compression import CoilCompression
from ammust.operators.diagonal import Diagonal
from ammust.operators.encoding import SensitivityEncoding
from ammust.operators.field import FieldAdjustment
from ammust.operators.filters import KspaceFilter
from ammust.operators.fourier import Fourier, InverseFourier
from ammust.operators.homodyne import Homodyne
from ammust.operators.least_squares import WeightedLeastSquares
from ammust.operators.magnitude import LinearisedMagnitude
from ammust.operators.matrix import Matrix
from ammust.operators.non_cartesian_sense import NonCartesianSense
from ammust.operators.non_uniform import NonUniformFourier
from ammust.operators.permutations import CoilPermutation, FoldPermutation, ShiftPermutation
from ammust.operators.readout import ReadoutCorrection
from ammust.operators.regions import GlobalSignalRegression, RegionMeans
from ammust.operators.repeated import PerCoil, PerFrame
from ammust.operators.resampling import Resampling
from ammust.operators.sampling import Crop, Sampling, ZeroFill
from ammust.operators.smoothing import GaussianSmoothing
from ammust.operators.temporal.band_pass import BandPass
from ammust.operators.temporal.interpolation import FrameInterpolation
from ammust.operators.temporal.regression import ConfoundRegression, Detrend
from ammust.operators.temporal.slice_timing import SliceTiming
from ammust.operators.unfolding import SenseUnfolding
from ammust.operators.whitening import Whitening
from ammust.operators.wrapped import as_operator, check_operator
from ammust.space import Space
from ammust.statistics.gfactor import gfactor
from ammust.statistics.propagation import Propagation, propagate, propagate_steps

__version__ = version("ammust")
__all__ = [
    "BandColumnUnfolding",
    "BandCombination",
    "BandEncoding",
    "BandPass",
    "BandUnfolding",
    "CoilCombination",
    "CoilCompression",
    "CoilCovariance",
    "CoilPermutation",
    "CoilVoxelCovariance",
    "ColumnUnfolding",
    "Composition",
    "ConfoundRegression",
    "Covariance",
    "Crop",
    "Detrend",
    "Diagonal",
    "FieldAdjustment",
    "FoldPermutation",
    "Fourier",
    "FrameInterpolation",
    "GaussianSmoothing",
    "GlobalSignalRegression",
    "Homodyne",
    "InputError",
    "InverseFourier",
    "KspaceFilter",
    "LinearisedMagnitude",
    "Matrix",
    "MatrixCovariance",
    "NonCartesianSense",
    "NonUniformFourier",
    "Operator",
    "PerCoil",
    "PerFrame",
    "Propagation",
    "ReadoutCorrection",
    "RegionMeans",
    "Resampling",
    "Sampling",
    "SenseUnfolding",
    "SensitivityEncoding",
    "ShiftPermutation",
    "SliceTiming",
    "Space",
    "TooLargeError",
    "WeightedLeastSquares",
    "WhiteCovariance",
    "Whitening",
    "ZeroFill",
    "as_operator",
    "check_operator",
    "gfactor",
    "propagate",
    "propagate_steps",
]
