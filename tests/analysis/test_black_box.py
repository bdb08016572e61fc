"""Methods without a Jacobian: functions, commands and models of a user's own."""

import json
import sys
from dataclasses import dataclass

import nibabel
import numpy as np
import pytest

import ammust as am
import analysis
import recon
from ammust import InputError
from tests.analysis.own_methods import (
    GIVEN,
    IMAGE,
    MAPS,
    ROWS,
    SEED,
    R,
    hann,
    run_of,
    scores,
    sense,
)
from tests.support import assert_close, to_kspace

pytestmark = pytest.mark.usefixtures("no_pictures")
ALIAS = (0, SEED[1] + ROWS // R, SEED[0])
LABELS = np.arange(1, IMAGE.size + 1, dtype=np.int16).reshape(1, *IMAGE.shape).T
VOXELS = {"atlas": nibabel.Nifti1Image(LABELS, np.diag([2.0, 2, 3, 1]))}


@pytest.fixture(scope="module")
def scan():
    return run_of()


def audited(scan, method, **options):
    return analysis.audit(scan, method.fit(scan), **options)


def warned(audit, words):
    return any(words in each for each in audit.summary["warnings"])


@pytest.mark.parametrize("filtered", [False, True])
def test_sense_as_a_black_box_has_the_exact_figures_within_their_errors(scan, filtered):
    window = hann() + 1e-6 if filtered else 1
    exact = audited(
        scan, recon.Sense(filter="hann" if filtered else None, **GIVEN), leakage="measured"
    )
    box = recon.BlackBox(lambda kspace, maps: sense(kspace * window, maps), **GIVEN)
    sampled = audited(scan, box)
    for name in ("thermal_std", "gfactor"):
        errors = scores(getattr(sampled, name), getattr(exact, name))
        # Neighbours are correlated, most of all after the filter.
        assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.3 if filtered else 0.2)
    assert sampled.summary["gfactor_reference"] == "same method"
    estimate, truth = (each.seed(SEED) for each in (sampled, exact))
    error = float(estimate.induced.mag_standard_error[ALIAS])
    assert float(estimate.induced.mag[ALIAS]) == pytest.approx(
        float(truth.induced.mag[ALIAS]), abs=3 * error
    )
    assert estimate.leakage.attrs["obtained"] == "measured"
    assert_close(estimate.leakage.values, truth.leakage.values, 1e-3)


def copying(kspace, maps):
    image = sense(kspace, maps)
    return image + 0.3 * np.roll(image, ROWS // R, axis=0)


def test_a_method_that_copies_into_the_alias_shows_it_in_both_directions():
    rng = np.random.default_rng(1)
    signal = np.zeros((60, *IMAGE.shape))
    signal[:, SEED[1], SEED[0]] = 40 * rng.standard_normal(60).clip(-1, 1)
    scan = run_of(60, coil_images=MAPS * (10 * IMAGE + 5 * signal)[:, None])
    audit = audited(scan, recon.BlackBox(copying, **GIVEN), replicas=40)
    assert float(audit.seed(SEED).leakage[ALIAS]) == pytest.approx(0.3, abs=0.03)
    # The alias sends nothing back, so its seed finds the source only by trying its column.
    receiver = audit.seed(ALIAS[::-1])
    assert abs(float(receiver.leakage[SEED[::-1]])) < 0.01
    assert float(receiver.connectivity.leakage[SEED[::-1]]) > 0.8


@dataclass(frozen=True, kw_only=True)
class Own(recon.Method):
    model: type

    def fit(self, scan):
        model = self.model(self, scan, recon.estimate_noise(scan, GIVEN["noise"]))
        model.sensitivities = MAPS[None].astype(np.complex64)
        model.sense = recon.Sense(**GIVEN).fit(scan)
        return model


class Copying(recon.Model):
    def apply(self, pattern, frames):
        images = self.sense.apply(pattern, frames)
        return images + 0.3 * np.roll(images, ROWS // R, axis=-2)


class CopyingWithStandIn(Copying):
    is_linear = False

    def linearise(self, pattern, frame=None):
        return self.sense.linearise(pattern)


@pytest.mark.parametrize("model", [Copying, CopyingWithStandIn])
@pytest.mark.parametrize("sampled", [False, True])
def test_a_missing_or_false_jacobian_hides_no_leakage(scan, model, sampled):
    audit = audited(scan, Own(model=model), sampled=sampled, replicas=20)
    assert float(audit.seed(SEED).leakage[ALIAS]) == pytest.approx(0.3, abs=0.03)
    assert audit.summary["linearisation"] is None
    assert audit.thermal_std.attrs["obtained"] == "sampled"
    assert warned(audit, "differs from the derivative") == (model is CopyingWithStandIn)


class Filtered(recon.Model):
    def linearise(self, pattern, frame=None):
        window = am.Diagonal(self.scan.frame_space(pattern), 3 * hann()[pattern.indices])
        return self.sense.linearise(pattern) @ window


def test_a_filter_inside_a_users_model_is_in_the_reference_too(scan):
    own, built_in = (
        audited(scan, Own(model=Filtered)),
        audited(scan, recon.Sense(filter="hann", **GIVEN)),
    )
    assert own.gfactor.attrs["obtained"] == "exact"
    assert_close(own.gfactor.values, built_in.gfactor.values, 1e-4)


def damping_when_accelerated(kspace, maps):
    image = sense(kspace, maps)
    return image if kspace[:, 1].any() else 0.1 * image + 0.9 * IMAGE


def test_a_g_factor_below_one_is_explained(scan):
    box = recon.BlackBox(damping_when_accelerated, **GIVEN)
    assert warned(audited(scan, box, replicas=20), "cannot take it below 1")
    plain = audited(scan, recon.BlackBox(sense, **GIVEN), replicas=20)
    assert not warned(plain, "cannot take it below 1")


def only_at_r3(kspace, maps):
    if kspace[:, 1].any():
        raise ValueError("Trained for R = 3.")
    return sense(kspace, maps)


def every_third_line(kspace, maps):
    return sense(kspace * (np.arange(ROWS) % R == 0)[:, None], maps)


def scaled_by_its_lines(kspace, maps):
    return sense(kspace, maps) * kspace.any(axis=(0, 2)).sum()


@pytest.mark.parametrize(
    ("function", "why"),
    [(only_at_r3, "fails on"), (every_third_line, "ignores"), (scaled_by_its_lines, "3 times")],
)
def test_a_method_that_cannot_take_full_sampling_refers_to_the_coils(scan, function, why):
    audit = audited(scan, recon.BlackBox(function, **GIVEN), replicas=100)
    exact = audited(scan, recon.Sense(**GIVEN))
    assert warned(audit, why)
    assert audit.summary["gfactor_reference"] == "coil combination"
    assert float((audit.gfactor / exact.gfactor).mean()) == pytest.approx(1, abs=0.03)
    assert float(audit.seed(SEED).leakage[SEED[::-1]]) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("method", [recon.Sense, lambda **given: recon.BlackBox(sense, **given)])
def test_leakage_on_real_coil_images_includes_the_error_of_the_maps(method):
    wrong = (
        MAPS
        * np.exp(0.3j * np.arange(len(MAPS)))[:, None, None] ** np.linspace(-1, 1, ROWS)[:, None]
    )
    coil_images = 1e3 * wrong * IMAGE
    changed = coil_images.copy()
    changed[:, SEED[1], SEED[0]] *= 1.01
    before, after = (
        np.abs(sense(to_kspace(each) * (np.arange(ROWS) % R == 0)[:, None], MAPS))
        for each in (coil_images, changed)
    )
    expected = (after - before) / (after - before)[SEED[1], SEED[0]]
    scan = run_of(4, coil_images=coil_images)
    audit = audited(scan, method(**GIVEN), leakage="measured", replicas=20)
    leakage = audit.seed(SEED).leakage.values[0]
    assert abs(expected[ALIAS[1:]]) > 0.02
    assert_close(leakage / leakage[SEED[1], SEED[0]], expected, 2e-3)
    assert audit.summary["leakage"]["object"] == "coil images"
    assert abs(audited(scan, recon.Sense(**GIVEN)).seed(SEED).leakage[ALIAS]) < 1e-4


def test_the_error_of_few_replicas_keeps_the_level_of_the_tests():
    """With 40 replicas for 300 frames, their error is most of the test's."""
    audit = audited(run_of(300), recon.BlackBox(sense, **GIVEN), replicas=40, **VOXELS)
    pairs = audit.connectivity
    upper = np.triu(np.ones(pairs.p.shape, bool), 1)
    rows, columns = np.divmod(np.arange(len(upper)), IMAGE.shape[1])
    aliased = upper & (columns == columns[:, None]) & ((rows - rows[:, None]) % (ROWS // R) == 0)
    assert (pairs.p_uncorrected.values[aliased] < 0.05).mean() > 0.5
    # The likelihood ratio puts all the error on the observed side, which makes it cautious here.
    for family in (aliased, upper):
        assert 0.01 < (pairs.p.values[family] < 0.05).mean() < 0.065


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda kspace, maps: kspace, r"shape \(6, 24, 16\), where \(y, x\) = \(24, 16\)"),
        (lambda kspace, maps: sense(kspace, maps).T, r"shape \(16, 24\)"),
        (lambda kspace, maps: None, "returned NoneType"),
        (lambda kspace, maps: np.full(kspace.shape[1:], np.nan), "NaN"),
        (lambda kspace, maps: np.zeros(kspace.shape[1:]), "zeros"),
        (lambda kspace, maps: np.random.default_rng().random(kspace.shape[1:]), "random seed"),
    ],
)
def test_a_function_that_gives_no_image_is_refused(scan, function, message):
    with pytest.raises(InputError, match=message):
        recon.BlackBox(function, **GIVEN).fit(scan)


def test_a_flipped_image_gets_a_warning():
    scan = run_of(1, coil_images=MAPS * IMAGE * np.linspace(1, 3, ROWS)[:, None])
    upright, flipped = (
        recon.BlackBox(function, **GIVEN).fit(scan).warnings
        for function in (sense, lambda kspace, maps: sense(kspace, maps)[::-1])
    )
    assert ["flipped along y" in each for each in flipped if each not in upright] == [True]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "needs a function"),
        ("cp {kspace}", "lacks {image}"),
        ("cp '{kspace} {image}", "cannot be split"),
        ("cat {kspace} > {image}", "without a shell"),
        ("./no-such-program {kspace} {image}", "no program"),
        ("true {kspace} {image}", "wrote no image"),
        ("sh -c 'echo bad weight >&2; exit 3' {kspace} {image}", "status 3(.|\n)*bad weight"),
        ("sh -c 'cp $0.cfl $1.cfl; cp $0.hdr $1.hdr' {kspace} {image}", r"\(16, 24, 6\), where"),
    ],
)
def test_a_command_that_fails_says_why(scan, command, message):
    with pytest.raises(InputError, match=message):
        recon.BlackBox(command, **GIVEN).fit(scan)


def test_a_commands_files_have_barts_layout(scan, tmp_path):
    script = tmp_path / "first coil.py"
    script.write_text(
        "import sys\n"
        "source, target = sys.argv[1], sys.argv[2].removeprefix('--out=')\n"
        "sizes = open(source + '.hdr').read().split()[2:6]\n"
        "assert sizes == ['16', '24', '1', '6'], sizes\n"
        "open(target + '.hdr', 'w').write('# Dimensions\\n16 24 1 1\\n')\n"
        "open(target + '.cfl', 'wb').write(open(source + '.cfl', 'rb').read(16 * 24 * 8))\n"
    )
    method = recon.BlackBox(
        f"{sys.executable} -S '{script}' {{maps}} --out={{image}} {{kspace}}", **GIVEN
    )
    image = method.fit(scan).apply(scan.patterns[0], scan.frame(0))
    assert_close(image[0], MAPS[0], 1e-6)
    assert str(tmp_path) not in method.settings()["function"]


@pytest.mark.parametrize("name", ["function", "command"])
def test_a_methods_settings_cannot_give_a_command(name, tmp_path):
    with pytest.raises(InputError, match="has no setting"):
        analysis.audit_run(
            tmp_path / "run.h5", method="command", method_settings={name: "true {kspace} {image}"}
        )


def test_a_command_needs_its_method(tmp_path):
    with pytest.raises(InputError, match="Add `method=command`"):
        analysis.audit_run(tmp_path / "run.h5", command="true {kspace} {image}")


@pytest.mark.slow
def test_bart_is_audited_from_the_command_line(peer, cli, tmp_path):
    peer("bart")
    run = tmp_path / "run.h5"
    recon.simulate(run, recon.Simulation(matrix=(40, 36), frames=100, networks=0, physiology=0))
    command = "bart pics -S -l1 -r 0.01 {kspace} {maps} {image}"
    cli(
        "audit",
        run,
        "-o",
        tmp_path / "out",
        "--method",
        "command",
        "--command",
        command,
        "--replicas",
        100,
    )
    summary = json.loads((tmp_path / "out" / "run_summary.json").read_text())
    assert summary["figures"]["observed_over_predicted_std"] == pytest.approx(1, abs=0.05)
    assert summary["seeds"][0]["obtained"]["leakage"] == "measured"
    assert (
        analysis.load(tmp_path / "out").seed((20, 18, 0)).induced.mag.attrs["obtained"] == "sampled"
    )
