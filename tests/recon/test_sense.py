import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ammust as am
import recon
from tests.support import (
    assert_close,
    magnitude_error,
    random_complex,
    random_covariance,
    small_head,
    to_images,
    to_kspace,
)

IMAGE, MAPS = small_head()
KSPACE = to_kspace(MAPS * IMAGE)


def scan_of(kspace, lines=None, **options):
    held = True if lines is None else np.isin(np.arange(kspace.shape[-2]), lines)[:, None]
    return recon.read(kspace * held, axes="coil,y,x", domain="kspace", **options)


def image_of(scan, **settings):
    return recon.Sense(**{"noise": "white"} | settings).fit(scan).reconstruct(scan).values[0, 0]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(15, 26), st.integers(9, 14), st.integers(1, 5), st.integers(0, 4))
def test_any_acceleration_offset_and_size_is_unfolded_exactly(rows, columns, acceleration, offset):
    rng = np.random.default_rng(rows)
    maps, image = random_complex(rng, 6, rows, columns), random_complex(rng, rows, columns)
    scan = scan_of(to_kspace(maps * image), range(offset % acceleration, rows, acceleration))
    assert_close(image_of(scan, sensitivities=maps, noise=random_covariance(rng, 6)), image, 1e-4)


def test_acceleration_may_equal_the_coil_count():
    assert_close(image_of(scan_of(KSPACE, accelerate=4), sensitivities=MAPS), IMAGE, 1e-3)


def test_a_missing_line_is_solved_for():
    scan = scan_of(KSPACE, np.setdiff1d(range(0, 32, 2), [6]))
    assert "not evenly spaced" in scan.warnings[0]
    assert_close(image_of(scan, sensitivities=MAPS), IMAGE, 1e-4)


def test_a_wide_gap_at_the_edge_of_kspace_does_not_amplify_noise():
    image, maps = small_head(63, 32, 8)
    kspace = to_kspace(maps * image + 0.01 * random_complex(np.random.default_rng(0), *maps.shape))
    narrow, wide = (
        image_of(scan_of(kspace, range(first, 63, 4)), sensitivities=maps) for first in (0, 3)
    )
    assert magnitude_error(wide, image) < 1.2 * magnitude_error(narrow, image)


@pytest.mark.parametrize("estimator", ["espirit", "rss", "average"])
def test_estimated_sensitivities(estimator):
    image, maps = small_head(64, 48, 6)
    maps = maps * np.exp(-1j * np.angle(maps[:, 32:33, 24:25]))
    expected = image * np.abs(maps.mean(axis=0)) if estimator == "average" else image
    scan = scan_of(to_kspace(maps * image), accelerate=2)
    assert magnitude_error(image_of(scan, sensitivities=estimator), expected) < 0.03


@pytest.mark.parametrize("noise_level", [0.0, 0.05])
def test_espirit_finds_the_true_directions(noise_level):
    image, maps = small_head(64, 48, 6)
    noise = noise_level * random_complex(np.random.default_rng(0), *maps.shape)
    found = recon.Sense().fit(scan_of(to_kspace(maps * image + noise))).sensitivities[0]
    assert np.abs((found.conj() * maps).sum(axis=0))[image > 0].min() > 0.97
    assert not found[:, 0, 0].any()


@pytest.mark.parametrize("noise_level", [0.3, 0.6])
def test_at_low_snr_espirit_keeps_the_object_and_beats_division(noise_level):
    image, maps = small_head(64, 48, 6)
    noise = noise_level * random_complex(np.random.default_rng(0), *maps.shape)
    scan, agreement = scan_of(to_kspace(maps * image + noise), accelerate=2), {}
    for name in ("espirit", "rss"):
        found = recon.Sense(sensitivities=name).fit(scan).sensitivities[0]
        agreement[name] = np.abs((found.conj() * maps).sum(axis=0))[image > 0]
    assert agreement["espirit"].min() > 0
    assert agreement["espirit"].mean() > agreement["rss"].mean()


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_results_do_not_depend_on_the_scale_of_the_data(scale):
    kspace = KSPACE + 0.01 * random_complex(np.random.default_rng(0), *KSPACE.shape)
    images = [
        image_of(scan_of(kspace * each, accelerate=2), noise="auto", tikhonov=0.01)
        for each in (1, scale)
    ]
    assert_close(images[1] / scale, images[0], 1e-4)


def test_wrong_weights_cost_variance_and_regularisation_saves_it():
    psi, scan = random_covariance(np.random.default_rng(0), 4), scan_of(KSPACE, accelerate=2)

    def variance(**settings):
        model = recon.Sense(sensitivities=MAPS, noise=psi, **settings).fit(scan)
        return am.propagate(model.operator, model.noise.covariance).variance().values[0]

    pair = MAPS[:, [3, 19], 5]
    textbook = 2 * np.linalg.inv(pair.conj().T @ np.linalg.solve(psi, pair))[0, 0].real
    assert variance()[3, 5] == pytest.approx(textbook, rel=1e-5)
    assert (variance(assumed_noise="white") > variance()).all()
    assert (variance(tikhonov=0.05) < variance()).all()


@pytest.mark.parametrize("rows", [12, 13])
def test_voxel_covariance_gives_the_solution_of_equation_19(rows, tmp_path):
    rng, lines = np.random.default_rng(0), np.arange(0, rows, 2)
    maps, kspace = random_complex(rng, 4, rows, 9), random_complex(rng, 4, rows, 9)
    psi, upsilon = random_covariance(rng, 4), random_covariance(rng, 9 * len(lines))
    units = np.eye(rows * 9).reshape(-1, 1, rows, 9)
    encoding = to_images(to_kspace(units * maps)[:, :, lines]).reshape(rows * 9, -1).T
    weighted = encoding.conj().T @ np.linalg.inv(np.kron(psi, upsilon))
    expected = np.linalg.solve(weighted @ encoding, weighted @ to_images(kspace[:, lines]).ravel())
    np.save(tmp_path / "upsilon.npy", upsilon)
    result = image_of(
        scan_of(kspace, lines),
        sensitivities=maps,
        noise=psi,
        voxel_covariance=tmp_path / "upsilon.npy",
    )
    assert_close(result.ravel(), expected, 1e-4)


def test_maps_from_a_file_follow_the_axes_of_the_data(tmp_path):
    image, maps = small_head(24, 24)
    np.save(tmp_path / "maps.npy", maps.T)
    scan = recon.read(to_kspace(maps * image).T, axes="x,y,coil", accelerate=2)
    assert_close(image_of(scan, sensitivities=tmp_path / "maps.npy"), image, 1e-5)
    scan = scan_of(to_kspace(maps * image), accelerate=2)
    with pytest.raises(am.InputError, match="ambiguous.*`sensitivity_axes`"):
        image_of(scan, sensitivities=tmp_path / "maps.npy")
    swapped = recon.Sense(sensitivities=tmp_path / "maps.npy", sensitivity_axes="y,x,coil").fit(
        scan
    )
    assert any("unexplained" in warning for warning in swapped.warnings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sensitivities": MAPS[:3]}, "does not fit the scan"),
        ({"sensitivities": MAPS * np.nan}, "finite"),
        ({"sensitivities": MAPS * 0}, "zero everywhere"),
        ({"noise": np.eye(3)}, "does not fit 4 coils"),
        ({"noise": np.ones((4, 4))}, "1 independent channels"),
        ({"noise": "scan"}, "needs a noise scan"),
        ({"tikhonov": -1}, "0 or more"),
        ({"filter": "box"}, "hann, tukey or gaussian"),
        ({"voxel_covariance": np.eye(7)}, "needs 384 rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(am.InputError, match=message):
        image_of(scan_of(KSPACE, accelerate=2), **settings)
