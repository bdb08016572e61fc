"""`before` and `after`: a user's steps in a whole audit."""

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import ammust as am
import analysis
import recon
from ammust import InputError
from ammust.operators.whitening import CoilMixing
from tests.analysis.own_methods import COILS, COLUMNS, GIVEN, ROWS, SEED, hann, run_of, scores
from tests.support import assert_close, magnitude_error, random_complex, to_images, to_kspace

pytestmark = pytest.mark.usefixtures("no_pictures")
PLANE = am.Space(ky=ROWS, kx=COLUMNS)


@pytest.fixture(scope="module")
def scan():
    return run_of()


@pytest.fixture(scope="module")
def model(scan):
    return recon.Sense(**GIVEN).fit(scan)


@pytest.fixture(scope="module")
def built_in(scan):
    return analysis.audit(scan, recon.Sense(filter="hann", **GIVEN).fit(scan))


@pytest.mark.parametrize(
    "before",
    [
        hann(),
        lambda kspace: kspace * hann(),
        lambda space: am.KspaceFilter(space, "hann"),
        am.KspaceFilter(PLANE, "hann"),
        [np.sqrt(hann()), lambda kspace: kspace * np.sqrt(hann())],
    ],
    ids=["weights", "function", "builder", "operator", "several"],
)
def test_a_users_hann_filter_gives_the_built_in_ones_audit(scan, model, built_in, before):
    audit = analysis.audit(scan, model, before=before)
    assert audit.gfactor.attrs["obtained"] == "exact"
    for name in ("mean", "thermal_std", "gfactor"):
        assert_close(getattr(audit, name).values, getattr(built_in, name).values, 1e-4)
    assert_close(audit.seed(SEED).leakage.values, built_in.seed(SEED).leakage.values, 1e-4)


def test_weights_of_the_acquired_lines_are_interpolated_for_the_reference(scan, model, built_in):
    pattern = scan.patterns[0]
    before = am.Diagonal(scan.frame_space(pattern), hann()[pattern.indices])
    audit = analysis.audit(scan, model, before=before)
    assert_close(audit.thermal_std.values, built_in.thermal_std.values, 1e-4)
    assert float((audit.gfactor / built_in.gfactor).mean()) == pytest.approx(1, abs=0.05)


def test_a_plain_function_is_sampled_and_agrees_with_its_operator(scan, model):
    sigma = 2 / np.sqrt(8 * np.log(2))
    exact = analysis.audit(
        scan, model, after=lambda space: am.GaussianSmoothing(space, {"y": 2, "x": 2})
    )
    sampled = analysis.audit(
        scan,
        model,
        after=lambda image: ndimage.gaussian_filter(image, (0, sigma, sigma), mode="constant"),
    )
    errors = scores(sampled.gfactor, exact.gfactor)
    assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.3)
    assert_close(sampled.seed(SEED).leakage.values, exact.seed(SEED).leakage.values, 0.02)


def test_a_spike_filter_is_not_taken_for_weights(scan, model):
    def without_spikes(kspace):
        return 0.5 * kspace * (np.abs(kspace) < 1e5)

    audit = analysis.audit(scan, model, before=without_spikes, replicas=20)
    assert audit.thermal_std.attrs["obtained"] == "sampled"


def padded(image):
    return 2 * to_images(np.pad(to_kspace(image), [(0, 0), (18, 18), (20, 20)]))


NEW_GRIDS = {
    "k-space cropped": ({"before": lambda space: am.Crop(space, "ky", 24)}, (40, 24)),
    "k-space padded": ({"before": lambda space: am.ZeroFill(space, "kx", 64)}, (64, 36)),
    "fewer coils": ({"before": lambda kspace: kspace[:, ::2] + kspace[:, 1::2]}, (40, 36)),
    "image cropped": ({"after": lambda image: image[:, 1:, 3:-1]}, (36, 35)),
    "flipped": ({"after": lambda image: image[:, ::-1, 1:]}, (39, 36)),
    "flipped alone": ({"after": lambda image: image[:, ::-1]}, (40, 36)),
    "binned": ({"after": lambda image: np.abs(image).reshape(1, 18, 2, 40).mean(2)}, (40, 18)),
    "repeated": ({"after": lambda image: image.repeat(2, axis=2)}, (80, 36)),
    "interpolated": ({"after": padded}, (80, 72)),
}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "run.h5"
    settings = recon.Simulation(
        matrix=(40, 36), frames=40, networks=0, physiology=0, acceleration=2
    )
    recon.simulate(path, settings)
    return path, analysis.audit_run(path)


def centre_in_mm(mean):
    row, column = ndimage.center_of_mass(np.abs(mean.values[0]))
    return mean.attrs["affine"] @ [column, row, 0, 1]


@pytest.mark.parametrize(("steps", "shape"), NEW_GRIDS.values(), ids=NEW_GRIDS)
def test_on_a_new_grid_the_head_stays_in_place_and_the_noise_is_predicted(simulated, steps, shape):
    path, plain = simulated
    audit = analysis.audit_run(path, replicas=60, **steps)
    assert audit.mean.shape == (1, *shape[::-1])
    tenth_of_voxel = 0.1 * plain.mean.attrs["voxel_size"][0]
    assert centre_in_mm(audit.mean) == pytest.approx(centre_in_mm(plain.mean), abs=tenth_of_voxel)
    figures = audit.summary["figures"]
    assert figures["observed_over_predicted_std"] == pytest.approx(1, abs=0.04)
    assert figures["gfactor_mean"] == pytest.approx(
        plain.summary["figures"]["gfactor_mean"], abs=0.08
    )


MIXING = np.linalg.qr(random_complex(np.random.default_rng(0), 8, 8))[0] * np.linspace(1, 3, 8)
RAMP = np.exp(-2j * np.pi * 5 * (np.arange(36) - 18) / 36)[:, None]


@pytest.mark.parametrize("method", [recon.Sense, recon.Grappa])
@pytest.mark.parametrize(
    ("before", "shift"),
    [
        (lambda space: CoilMixing(space, MIXING), 0),
        (np.arange(8).clip(0, 1)[:, None, None], 0),
        (RAMP, 5),
    ],
    ids=["mixed coils", "one coil off", "phase ramp"],
)
def test_a_step_that_changes_what_the_coils_see_gets_a_new_fit(simulated, method, before, shift):
    path, plain = simulated
    scan = recon.read(path)
    audit = analysis.audit(scan, method().fit(scan), before=before, replicas=40)
    # Other coils shade the image, but smoothly: what is left beside that is the artefact.
    image = np.roll(np.abs(audit.mean.values[0]), -shift, axis=0)
    truth = np.abs(plain.mean.values[0])
    shading = ndimage.gaussian_filter(image, 2) / ndimage.gaussian_filter(truth, 2).clip(1e-9)
    assert magnitude_error(image, truth * shading) < 0.04
    shifted = [each for each in audit.summary["warnings"] if "shifts the image" in each]
    assert ["by 5.0 voxels along y" in each for each in shifted] == ([True] if shift else [])


def test_multiband_epi_takes_a_mixing_of_the_coils(tmp_path):
    settings = recon.Simulation(
        matrix=(24, 24), slices=4, multiband=2, acceleration=1, frames=4, epi=True
    )
    recon.simulate(tmp_path / "run.h5", settings)
    unitary = np.linalg.qr(MIXING)[0]
    plain, mixed = (
        np.abs(analysis.audit_run(tmp_path / "run.h5", before=each).mean.values)
        for each in (None, lambda space: CoilMixing(space, unitary))
    )
    assert magnitude_error(mixed, plain) < 1e-3


@pytest.mark.parametrize("shift", [3, -12])
def test_a_shift_on_the_same_grid_gets_a_warning(scan, model, shift):
    audit = analysis.audit(scan, model, after=lambda image: np.roll(image, shift, 1), replicas=20)
    assert any(f"{abs(shift)}.0 voxels along y" in each for each in audit.summary["warnings"])


@pytest.mark.parametrize(
    ("after", "message"),
    [(lambda image: image.swapaxes(1, 2), "swaps y and x"), (np.flipud, "their order")],
)
def test_swapped_axes_and_slices_are_refused_on_the_same_grid(after, message):
    kspace = random_complex(np.random.default_rng(0), 3, 2, 16, 16)
    scan = recon.read(kspace, axes="slice,coil,y,x", domain="kspace")
    with pytest.raises(InputError, match=message):
        analysis.audit(scan, recon.SumOfSquares().fit(scan), after=after)


def test_a_new_grid_is_written_and_opened_again(simulated, tmp_path):
    spheres = {"front": (0, 40, 0), "back": (0, -40, 0)}
    audit = analysis.audit_run(
        simulated[0], spheres=spheres, radius=15, **NEW_GRIDS["k-space cropped"][0]
    )
    audit.save(tmp_path)
    series = nibabel.load(tmp_path / "run_part-mag_bold.nii.gz")
    assert series.shape == (40, 24, 1, 40)
    assert_close(series.affine, audit.mean.attrs["affine"], 1e-6)
    live, saved = (each.seed((20, 12, 0)) for each in (audit, analysis.load(tmp_path)))
    assert_close(saved.induced.mag.values, live.induced.mag.values, 1e-5)
    assert_close(saved.leakage.values, live.leakage.values, 1e-5)


def test_steps_come_from_files_on_the_command_line(simulated, cli, tmp_path):
    np.save(tmp_path / "window.npy", hann(36, 40))
    (tmp_path / "mine.py").write_text("def halved(image):\n    return image[..., :20]\n")
    steps = ["--before", tmp_path / "window.npy", "--after", f"{tmp_path / 'mine.py'}:halved"]
    cli("recon", simulated[0], "-o", tmp_path / "own", *steps)
    cli("recon", simulated[0], "-o", tmp_path / "built-in", "--set", "filter=hann")
    own, built_in = (
        nibabel.load(tmp_path / each / "run_part-mag_bold.nii.gz").get_fdata()
        for each in ("own", "built-in")
    )
    assert_close(own, built_in[:20], 1e-5)


def wrong_transpose(space):
    return am.as_operator(lambda x: x + np.roll(x, 1, -1), lambda y: y - np.roll(y, -1, -1), space)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ({"before": np.ones((5, 5))}, "does not fit"),
        ({"before": {}}, "cannot be a dict"),
        ({"before": "window"}, "FILE.py:NAME"),
        ({"before": "missing.py:window"}, "does not exist"),
        ({"before": am.KspaceFilter(am.Space(ky=5, kx=5), "hann")}, "lambda space"),
        ({"before": lambda kspace: np.roll(kspace, 1, axis=2)}, "nothing was acquired"),
        ({"before": lambda kspace: kspace[..., ::2]}, "cropping or padding"),
        ({"before": lambda kspace: kspace.sum(axis=1)}, "with the dimensions"),
        ({"before": lambda kspace: kspace[:, : COILS - 1]}, "does not fit the scan"),
        ({"after": lambda image: image.missing}, "AttributeError"),
        ({"after": lambda image: image * np.nan}, "NaN"),
        ({"after": lambda image: image.repeat(2, axis=0)}, "keep the slices"),
        ({"after": lambda image: image.swapaxes(1, 2)}, "not turn or swap"),
        ({"before": lambda kspace: kspace[..., ::-1]}, "moves samples"),
        ({"after": wrong_transpose}, "transpose"),
    ],
)
def test_a_step_that_cannot_be_audited_is_refused(scan, model, steps, message):
    with pytest.raises(InputError, match=message):
        analysis.audit(scan, model, **steps).summary  # noqa: B018
