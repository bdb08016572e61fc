import numpy as np
import pytest

import ammust as am
import analysis
import recon
from recon.chains import encoding_chain
from recon.data.acquisition import Multiband
from recon.multiband import collapsed
from tests.recon.multiband_scans import scan_of, summed_kspace
from tests.support import assert_close, random_complex, random_covariance, to_images, to_kspace

GROUPS, COILS, COLUMNS = ((0, 2), (3, 1)), 7, 2
# Rows, acquired lines and shift.
PROTOCOLS = {
    "no shift": (6, range(6), 0.0),
    "half of the reduced field": (8, range(0, 8, 2), 1 / 4),
    "odd, with an offset": (9, range(2, 9, 3), -2 / 9),
    "between voxels": (8, range(1, 8, 2), 1 / 3),
    "R does not divide": (11, range(1, 11, 3), 2 / 11),
    "partial Fourier": (12, range(4, 12, 2), 1 / 4),
    "partial Fourier between voxels": (10, range(3, 10, 2), 1 / 6),
    "irregular": (8, (0, 1, 3, 4, 5, 7), 1 / 4),
}


def problem(rows, lines, shift):
    rng, multiband = np.random.default_rng(0), Multiband(GROUPS, shift)
    maps = random_complex(rng, 4, COILS, rows, COLUMNS).astype(np.complex64)
    maps[1, :, :2] = 0
    image = random_complex(rng, 4, rows, COLUMNS) * maps.any(axis=1)
    scan = scan_of(summed_kspace(maps * image[:, None], multiband)[None], lines, multiband)
    return scan, maps, image, random_covariance(rng, COILS)


def dense_encoding(scan, maps, lines):
    size = scan.image_space.size
    units = np.eye(size).reshape(size, *scan.image_space.shape)
    return summed_kspace(maps * units[:, :, None], scan.multiband)[..., lines, :]


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("tikhonov", [0.0, 0.05])
def test_sense_is_the_dense_least_squares_solution(protocol, tikhonov):
    scan, maps, _, psi = problem(*PROTOCOLS[protocol])
    pattern = scan.patterns[0]
    model = recon.Sense(sensitivities=maps, noise=psi, tikhonov=tikhonov).fit(scan)
    lines = pattern.zero_filled(scan.grid.rows)
    if any("edge of k-space" in each for each in model.assumptions):
        lines = np.append(lines, 0)
    whitener = np.linalg.inv(np.linalg.cholesky(psi))
    white = np.einsum("dc,ngckx->ngdkx", whitener, dense_encoding(scan, maps, lines))
    normal = np.einsum("mgckx,ngckx->mn", white.conj(), white)
    diagonal = np.diag(normal).real.reshape(4, -1)
    penalty = np.zeros_like(diagonal)
    for group in map(list, GROUPS):
        penalty[group] = tikhonov * diagonal[group][diagonal[group] > 0].mean()
    acquired = white[..., np.isin(lines, pattern.lines), :]
    matched = np.einsum("ngdkx,dc->ngckx", acquired.conj(), whitener).reshape(len(normal), -1)
    expected = np.linalg.pinv(normal + np.diag(penalty.ravel())) @ matched

    frames = random_complex(np.random.default_rng(1), 3, *scan.frame_space(pattern).shape)
    assert_close(
        model.apply(pattern, frames).reshape(3, -1), frames.reshape(3, -1) @ expected.T, 1e-4
    )
    by_coil = expected.reshape(len(normal), 2, COILS, -1)
    variance = np.einsum("ngck,cd,ngdk->n", by_coil, psi, by_coil.conj()).real
    predicted = am.propagate(model.operator, model.noise.covariance, probes=2).variance()
    assert predicted.attrs["obtained"] == "exact"
    assert_close(predicted.values.ravel(), variance, 1e-4)


@pytest.mark.parametrize("protocol", [each for each in PROTOCOLS if "partial" not in each])
def test_slices_come_back_and_encode_to_their_frame(protocol):
    scan, maps, image, psi = problem(*PROTOCOLS[protocol])
    series = recon.Sense(sensitivities=maps, noise=psi).fit(scan).reconstruct(scan)
    assert_close(series.values[0], image, 1e-4)
    assert_close(encoding_chain(scan, scan.patterns[0], maps).apply(image), scan.frame(0), 1e-6)


def test_gfactor_is_that_of_the_alias_sets_against_single_band():
    scan, maps, _, psi = problem(8, range(0, 8, 2), 1 / 4)
    model = recon.Sense(sensitivities=maps, noise=psi).fit(scan)
    # Slice 2 lies two rows higher than slice 0 in their sum, and R = 2 folds at four rows.
    members = maps[[0, 0, 2, 2], :, [3, 7, 1, 5], 1]
    normal = members.conj() @ np.linalg.solve(psi, members.T)
    expected = np.sqrt(np.diag(np.linalg.inv(normal)) * np.diag(normal)).real
    gfactor = analysis.audit(scan, model).gfactor.values
    assert_close(gfactor[[0, 0, 2, 2], [3, 7, 1, 5], 1], expected, 1e-5)


def test_collapsing_shifts_the_bands_and_keeps_the_noise_of_one_acquisition():
    rng = np.random.default_rng(0)
    images = 10 * random_complex(rng, 6, 2, 8, 4)
    kspace = to_kspace(images) + random_complex(rng, 300, 6, 2, 8, 4)
    scan = collapsed(scan_of(kspace, range(8)), 3, 1 / 4)
    assert scan.multiband.groups == ((0, 2, 4), (1, 3, 5))
    summed = to_images(scan.kspace().values)
    expected = sum(np.roll(images[2 * band : 2 * band + 2], 2 * band, -2) for band in range(3))
    assert_close(summed.mean(axis=0), expected, 0.02)
    assert summed.var(axis=0, ddof=1).mean() == pytest.approx(2, rel=0.02)


def test_refusals_name_their_remedy():
    scan, maps, _, psi = problem(8, range(0, 8, 4), 1 / 4)
    with pytest.raises(am.InputError, match="8-fold, more than its 7 coils"):
        recon.Sense(sensitivities=maps, noise=psi).fit(scan)
    with pytest.raises(am.InputError, match="multiband already"):
        collapsed(scan, 2)
    with pytest.raises(am.InputError, match="Give one of 1, 2, 4"):
        collapsed(scan_of(np.ones((1, 4, 2, 8, 2)), range(8)), 3)
    with pytest.raises(am.InputError, match="Use BandColumnUnfolding"):
        am.BandUnfolding(maps, GROUPS, 0.3)
    with pytest.raises(am.InputError, match="name each of the 4 slices once"):
        am.BandEncoding(maps, [[0, 1], [1, 2]])


def test_a_collapsed_epi_run_has_the_noise_that_is_predicted(tmp_path):
    size = {"matrix": (12, 12), "slices": 4, "slice_thickness": 30, "coils": 6, "frames": 60}
    settings = recon.Simulation(**size, epi=True, acceleration=1, networks=0, coil_array="helmet")
    truth = recon.simulate(tmp_path / "run.h5", settings)
    scan = collapsed(recon.read(tmp_path / "run.h5"), 2, 1 / 2)
    model = recon.Sense(sensitivities=truth).fit(scan)
    predicted = am.propagate(model.operator, model.noise.covariance, probes=2).variance()
    assert predicted.attrs["obtained"] == "exact"
    observed = model.reconstruct(scan).var("time", ddof=1).values.real
    assert (observed / predicted.values).mean() == pytest.approx(1, abs=0.03)
