"""The contract on every built-in operator. A new one needs only an entry in OPERATORS."""

import inspect
import json

import numpy as np
import pytest
from scipy import sparse

import ammust as am
from ammust.operators.localised import Localised
from ammust.operators.repeated import PerSlice
from ammust.records import from_record, to_record
from tests.contract import OperatorContract, random_input
from tests.support import assert_close, random_complex, random_covariance

RNG = np.random.default_rng(1)
KSPACE = am.Space(coil=3, ky=5, kx=4)
LINES = am.Space(slice=2, coil=3, ky=3, kx=4)
COIL_IMAGES = am.Space(coil=3, y=5, x=4)
IMAGE = am.Space(y=7, x=6)
VOLUME = am.Space(slice=3, y=5, x=4)
SERIES = am.Space(time=5, slice=3, x=2)
PSI = random_covariance(RNG, 3)
NON_CIRCULAR = random_covariance(RNG, 6, real=True)
MAPS = random_complex(RNG, 3, 10, 3)
SLICE_MAPS = random_complex(RNG, 2, 3, 6, 5)
MASKED_MAPS = MAPS * (RNG.random((10, 3)) > 0.3)
BAND_MAPS, GROUPS = random_complex(np.random.default_rng(4), 4, 3, 6, 2), [[3, 1], [0, 2]]
VOXEL = {"y": random_covariance(RNG, 5), "x": random_covariance(RNG, 3)}
SMOOTHING = am.GaussianSmoothing(IMAGE, 2.0)
# These get the contract in test_non_cartesian.py.
NEED_FINUFFT = (am.NonUniformFourier, am.NonCartesianSense)


def after_fourier(unfolding, dims):
    space = unfolding.input_space.renamed({dim[1]: dim for dim in dims})
    return unfolding @ am.InverseFourier(space, dims)


OPERATORS = {
    "fourier": am.Fourier(IMAGE),
    "fourier along x": am.Fourier(COIL_IMAGES, ["x"]),
    "inverse fourier": am.InverseFourier(KSPACE),
    "sampling": am.Sampling(KSPACE, "ky", [4, 0, 2]),
    "crop": am.Crop(IMAGE, "x", 3),
    "zero fill": am.ZeroFill(KSPACE, "kx", 7),
    "zero fill at": am.ZeroFill(KSPACE, "ky", 9, [0, 2, 4, 6, 7]),
    "hann": am.KspaceFilter(KSPACE, "hann"),
    "tukey": am.KspaceFilter(KSPACE, "tukey", 0.6),
    "gaussian": am.KspaceFilter(KSPACE, "gaussian", 0.7, {"kx": [-0.5, 0, 0.5, 1]}),
    "coil permutation": am.CoilPermutation(COIL_IMAGES),
    "shift permutation": am.ShiftPermutation(am.Space(y=5, x=4, coil=3), 2),
    "fold permutation": am.FoldPermutation(am.Space(slice=2, y=3, x=4, fold=3)),
    "encoding": am.SensitivityEncoding(MAPS),
    "aliased encoding": am.SensitivityEncoding(SLICE_MAPS, 3, 1),
    "combination": am.CoilCombination(MAPS),
    "aliased combination": am.CoilCombination(SLICE_MAPS, 1j * SLICE_MAPS[::-1], [1, 2, 0] * 2),
    "whitening": am.Whitening(KSPACE, PSI),
    "non-circular whitening": am.Whitening(KSPACE, NON_CIRCULAR),
    "unfolding": am.SenseUnfolding(MASKED_MAPS, 2, noise=PSI),
    "regularised unfolding": am.SenseUnfolding(SLICE_MAPS, 3, 2, tikhonov=0.1),
    "non-circular unfolding": am.SenseUnfolding(MAPS, 2, 0, NON_CIRCULAR),
    "block unfolding": am.SenseUnfolding(MAPS, 2, 0, NON_CIRCULAR).factors()[2],
    "column unfolding": am.ColumnUnfolding(MASKED_MAPS, [0, 3, 6, 9], PSI),
    "column unfolding of slices": am.ColumnUnfolding(SLICE_MAPS, [0, 1, 4], tikhonov=0.1),
    "band encoding": am.BandEncoding(BAND_MAPS, GROUPS, 1 / 3, 2, 0),
    "band combination": am.BandCombination(BAND_MAPS, GROUPS, 0.3, 3, 1),
    "band unfolding": am.BandUnfolding(BAND_MAPS, GROUPS, 1 / 3, noise=PSI, tikhonov=0.1),
    "band column unfolding": am.BandColumnUnfolding(BAND_MAPS, GROUPS, 0.3, [0, 1, 2, 4, 5], PSI),
    "weighted least squares": am.WeightedLeastSquares(
        am.SensitivityEncoding(MASKED_MAPS, 2), am.CoilVoxelCovariance(PSI, VOXEL)
    ),
    "smoothing": am.GaussianSmoothing(IMAGE, 2.0),
    "3d smoothing": am.GaussianSmoothing(VOLUME, {"slice": 1.5, "y": 2, "x": 3}, "variance"),
    "diagonal": am.Diagonal(COIL_IMAGES, random_complex(RNG, 5, 4)),
    "diagonal along y": am.Diagonal(IMAGE, random_complex(RNG, 7, 1)),
    "readout": am.ReadoutCorrection(LINES, random_complex(RNG, 2, 2, 3, 4), [0, 1, 0]),
    "common readout": am.ReadoutCorrection(LINES, random_complex(RNG, 1, 3, 5, 4), [2, 0, 0]),
    "compression": am.CoilCompression(LINES, random_complex(RNG, 2, 2, 3)),
    "homodyne": am.Homodyne(VOLUME, [0, 0.4, 1, 1.6, 2], RNG.normal(size=VOLUME.shape)),
    "field": am.FieldAdjustment(
        VOLUME, random_complex(RNG, *VOLUME.shape), [1, 2, 3, 4], [-0.3, 0, 0.3, 0.6]
    ),
    "localised": Localised(am.SenseUnfolding(MAPS, 2) @ am.SensitivityEncoding(MASKED_MAPS, 2)),
    "per coil": am.PerCoil(am.Fourier(IMAGE) @ am.Diagonal(IMAGE, RNG.random((7, 6))), 3),
    "per slice": PerSlice(am.Whitening(KSPACE, NON_CIRCULAR), 2),
    "per frame": am.PerFrame(am.SenseUnfolding(MAPS[:, :4], 2, 0, NON_CIRCULAR), 2),
    "magnitude": am.LinearisedMagnitude(SERIES, random_complex(RNG, 3, 2)),
    "detrend": am.Detrend(SERIES, 2),
    **{
        f"resampling of order {order}": am.Resampling(
            am.Space(time=2, slice=slices, y=4, x=3),
            np.random.default_rng(0).uniform(-1.5, 4, (3, 2, 2, 3)),
            np.eye(4) + np.random.default_rng(1).normal(0, 0.1, (2, 4, 4)),
            np.full((3, 2, 2, 3), 0.2),
            np.linspace(1, 2, 12),
            order,
        )
        for order, slices in [(0, 2), (1, 2), (3, 1), (3, 2)]
    },
    "band-pass as in XCP-D": am.BandPass(am.Space(time=12), 1.0, 0.05, 0.2, 2, "constant"),
    "frame interpolation": am.FrameInterpolation(SERIES, [0, 3, 4]),
    "confounds": am.ConfoundRegression(am.Space(x=2, time=7), RNG.random((7, 2))),
    "band pass": am.BandPass(am.Space(time=35, x=2), 2.0, 0.02, 0.1),
    "slice timing": am.SliceTiming(SERIES, [-0.3, 0.4, 0.0]),
    "region means": am.RegionMeans(SERIES, RNG.random((4, 6))),
    "global signal": am.GlobalSignalRegression(SERIES, *RNG.random((2, 3, 2))),
    "complex matrix": am.Matrix(KSPACE, random_complex(RNG, 42, 60), IMAGE),
    "real matrix": am.Matrix(KSPACE, sparse.random_array((120, 120), density=0.2, random_state=1)),
    "fused": after_fourier(am.SenseUnfolding(MAPS, 2, 1, PSI), ["ky", "kx"]),
    "fused slices": after_fourier(am.SenseUnfolding(SLICE_MAPS, 3, 0), ["ky", "kx"]),
    "fused along y": after_fourier(am.SenseUnfolding(SLICE_MAPS, 2), ["ky"]),
    "fused along x": after_fourier(am.SenseUnfolding(MAPS, 2), ["kx"]),
    "sum": SMOOTHING + am.Diagonal(IMAGE, random_complex(RNG, 7, 6)),
    "sum of weights": am.KspaceFilter(KSPACE, "hann") - am.Diagonal(KSPACE, RNG.random((5, 4))),
    "sum along one axis": am.Crop(IMAGE, "x", 3) + 2 * am.Sampling(IMAGE, "x", [5, 0, 1]),
    "sum of products": am.Diagonal(IMAGE, 2.0) - SMOOTHING + 1j * am.GaussianSmoothing(IMAGE, 1),
    "difference of chains": am.SenseUnfolding(MAPS, 2) - am.SenseUnfolding(MAPS, 2, noise=PSI),
    "multiple": (2 - 1j) * am.Whitening(KSPACE, NON_CIRCULAR) * 1j / 3,
    "thesis form": am.Composition(am.SenseUnfolding(SLICE_MAPS, 2, noise=PSI).factors()),
}
OPERATORS |= {f"{name}, transposed": each.T for name, each in OPERATORS.items()}


@pytest.fixture(params=OPERATORS)
def operator(request):
    return OPERATORS[request.param]


def test_every_public_operator_is_covered():
    public = [getattr(am, name) for name in am.__all__]
    classes = {each for each in public if inspect.isclass(each) and issubclass(each, am.Operator)}
    assert classes - {type(each) for each in OPERATORS.values()} == {am.Operator, *NEED_FINUFFT}


class TestContract(OperatorContract):
    pass


def test_record_rebuilds_the_operator(operator):
    arrays = []
    rebuilt = from_record(json.loads(json.dumps(to_record(operator, arrays))), arrays)
    x = random_input(operator.input_space)
    assert_close(rebuilt.apply(x), operator.apply(x), 1e-12)


def test_large_matrix_is_refused_with_its_size(operator):
    with pytest.raises(am.TooLargeError, match=r"would take up to \d"):
        operator.to_sparse(max_bytes=10)
