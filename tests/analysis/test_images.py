import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import analysis
import recon
from ammust import InputError
from analysis.files.tables import read_table
from analysis.sources.images.protocol import read_protocol
from analysis.timeseries.image_file import ImageFile
from tests.support import assert_close

pytestmark = pytest.mark.usefixtures("no_pictures")
AFFINE = np.diag([-3.0, 3, 4, 1])
FRAMES = 60


def write(path, values, affine=AFFINE, code=1, **sidecar):
    """`values` is (i, j, k, time)."""
    image = nib.Nifti1Image(values, affine)
    image.set_sform(affine, code)
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)
    if sidecar:
        path.with_name(path.name.split(".")[0] + ".json").write_text(json.dumps(sidecar))
    return path


def noise(*shape):
    return 100 + np.random.default_rng(0).standard_normal((*shape, FRAMES), np.float32)


def aliased(values, slices, rows):
    """Correlated with a sign that alternates along i, so that the mean correlation is zero."""
    signs = (-1) ** np.arange(len(values))[:, None, None, None]
    shifted = ndimage.shift(values - 100, (0, rows, slices, 0), order=0)
    return (values + 0.6 * signs * shifted).astype(np.float32)


@pytest.fixture(scope="module")
def reconstructed(tmp_path_factory, cli):
    """A threefold run as `ammust recon` writes it, and its exact audit."""
    folder = tmp_path_factory.mktemp("images")
    recon.simulate(folder / "run.h5", recon.Simulation(matrix=(24, 48), frames=200, coils=6))
    cli("recon", folder / "run.h5", "-o", folder)
    scan = recon.read(folder / "run.h5")
    return folder / "run_part-mag_bold.nii.gz", analysis.audit(scan, recon.Sense().fit(scan))


def test_estimate_agrees_with_the_exact_audit(reconstructed):
    path, exact = reconstructed
    estimate = analysis.audit_image(path)
    assert estimate.summary["p"] < 1e-4 and estimate.summary["tests"][0]["tried"] == [3]
    for column, row in [(12, 24), (8, 15), (15, 30)]:
        induced = exact.seed(voxel=(column, row, 0)).induced["mag"].values[0, :, column]
        aliases = induced[[(row + 16) % 48, (row + 32) % 48]]
        estimated = estimate.alias_correlation.values[0, row, column]
        assert np.abs(aliases - estimated).min() < 3 / np.sqrt(200)
        assert abs(estimated) > np.abs(aliases).max() - 3 / np.sqrt(200)


def test_command_flags_regions_and_leaves_other_results(reconstructed, cli, tmp_path):
    path, _ = reconstructed
    series, labels = nib.load(path), np.zeros((24, 48, 1), np.int16)
    labels[10:13, 14:18], labels[10:13, 32:36], labels[6:8, 30:34] = 1, 2, 3
    nib.save(nib.Nifti1Image(labels, series.affine), tmp_path / "atlas.nii")
    (tmp_path / "names").write_text("<b>one</b>\n=two\nthree\n")
    before = {each: each.read_bytes() for each in path.parent.iterdir()}
    options = ("--atlas", tmp_path / "atlas.nii", "--atlas-names", tmp_path / "names")
    said = cli("audit", path, "-o", path.parent, *options, "--drop", 5, "--overwrite").output
    assert "Estimated from the images alone" in said
    assert all(each.read_bytes() == content for each, content in before.items())
    stem = f"{path.parent}/run_part-mag_bold_aliasing-estimate"
    table = read_table(f"{stem}_pairs.tsv")
    assert [row[:2] + row[3:5] for row in table.rows] == [
        ["<b>one</b>", "=two", "true", "0.5"],
        ["<b>one</b>", "three", "false", "0"],
        ["=two", "three", "false", "0"],
    ]
    means = [series.get_fdata()[labels == label].mean(axis=0)[5:] for label in (1, 2)]
    assert float(table.rows[0][2]) == pytest.approx(np.corrcoef(means)[0, 1], abs=1e-5)
    page = (path.parent / f"{stem}.html").read_text()
    assert "&lt;b&gt;one" in page and "<b>" not in page
    assert_close(nib.load(f"{stem}_corr.nii.gz").affine, series.affine)
    assert "--overwrite" in cli("audit", path, "-o", path.parent, status=2).output
    assert "--fwhm needs raw" in cli("audit", path, "-o", tmp_path, "--fwhm", 6, status=2).output


@pytest.mark.parametrize("acceleration", [2, 3, 4])
def test_search_finds_the_acceleration_along_any_axis(tmp_path, acceleration):
    values = aliased(noise(8, 50, 2), 0, round(50 / acceleration))
    along_j = analysis.audit_image(write(tmp_path / "a.nii", values), phase_encoding="AP")
    turned = write(tmp_path / "b.nii", values.transpose(1, 0, 2, 3), PhaseEncodingDirection="i-")
    along_i = analysis.audit_image(turned)
    assert along_j.summary["aliasing_found"] and along_j.findings[0].value == acceleration
    assert along_i.summary["p"] == pytest.approx(along_j.summary["p"], rel=1e-2)
    assert_close(along_i.alias_correlation.values.swapaxes(1, 2), along_j.alias_correlation, 1e-4)


def test_phase_oversampling_moves_the_offset(tmp_path):
    fields = {"PhaseEncodingAxis": "j", "ParallelReductionFactorInPlane": 2}
    values = aliased(noise(8, 48, 1), 0, 30)
    told = analysis.audit_image(write(tmp_path / "a.nii", values, PhaseOversampling=0.25, **fields))
    untold = analysis.audit_image(write(tmp_path / "b.nii", values, **fields))
    assert (told.findings[0].value, untold.findings[0].value) == (2, 1.6)
    assert untold.summary["aliasing_found"]
    assert told.summary["alias_offsets"][0]["rows"] == 30


@pytest.mark.parametrize(("given", "rows"), [(None, -12), ("1/3", 12), ("1/3", -12), (None, 0)])
def test_bands_come_from_slice_times_and_the_shift_from_the_data(tmp_path, given, rows):
    path = write(
        tmp_path / "a.nii",
        aliased(noise(6, 36, 6), 3, rows),
        PhaseEncodingDirection="j",
        ParallelReductionFactorInPlane=1,
        SliceTiming=[0, 0.6, 0.3] * 2,
    )
    (finding,) = analysis.audit_image(path, caipi_shift=given).findings
    assert finding.found and finding.value == pytest.approx(-rows / 36)


def test_smoothing_across_slices_is_not_taken_for_multiband(tmp_path):
    path = write(tmp_path / "a.nii", ndimage.gaussian_filter(noise(12, 36, 4), (0, 0, 1.2, 0)))
    audit = analysis.audit_image(path, phase_encoding="j", multiband=2, caipi_shift=0)
    assert audit.findings[1].p is None and "smoothed across slices" in audit.summary["warnings"][0]


def test_pipeline_broken_voxels_and_constant_regions(tmp_path):
    values, labels = noise(6, 32, 2), np.zeros((6, 32, 2), np.int16)
    values += np.linspace(0, 3, FRAMES) + np.sin(np.arange(FRAMES))
    labels[0, :4], labels[1, :4], labels[2, :4] = 1, 2, 3
    values[2, :4], values[0, 0, 0, 7] = 100, np.nan
    audit = analysis.audit_image(
        write(tmp_path / "a.nii", values),
        phase_encoding="j",
        atlas=nib.Nifti1Image(labels, AFFINE),
        pipeline=analysis.Pipeline(detrend=True, global_signal=True),
    )
    whole = np.isfinite(values).all(axis=-1)
    parts = (whole & (labels == 1), labels == 2, whole)
    means = np.array([values[each].mean(axis=0, dtype=float) for each in parts])
    design = np.column_stack([np.ones(FRAMES), np.arange(FRAMES), means[2]])
    left = means[:2].T - design @ np.linalg.lstsq(design, means[:2].T)[0]
    assert_close(audit.pairs["observed"].values, np.corrcoef(left.T), 1e-5)
    assert "1 voxel." in audit.warnings[0]
    assert any(each.endswith("left out: 3.") for each in audit.warnings)


def test_sidecars_are_inherited(tmp_path):
    (tmp_path / "dataset_description.json").write_text("{}")
    for name, factor in (("task-rest_bold", 2), ("task-rest_acq-x_bold", 4), ("task-n_bold", 5)):
        fields = {"ParallelReductionFactorInPlane": factor, "PhaseEncodingDirection": "j"}
        (tmp_path / f"{name}.json").write_text(json.dumps(fields), "utf-8-sig")
    path = tmp_path / "sub-1" / "func" / "sub-1_task-rest_bold.nii.gz"
    image = ImageFile(write(path, noise(16, 20, 1), PhaseEncodingDirection="i"))
    protocol = read_protocol(image)
    assert (protocol.acceleration, protocol.phase_axis, protocol.rows) == (2, 0, 16)
    assert read_protocol(image, acceleration=3).acceleration == 3


def test_scaled_integers_are_read_as_nibabel_reads_them(tmp_path):
    image = nib.Nifti1Image(noise(3, 4, 2), AFFINE, nib.Nifti1Header(endianness=">"))
    image.set_data_dtype(np.int16)
    nib.save(image, tmp_path / "a.nii.gz")
    frames = np.concatenate(list(ImageFile(tmp_path / "a.nii.gz").blocks()))
    assert_close(frames.T, nib.load(tmp_path / "a.nii.gz").get_fdata(), 1e-6)


@pytest.mark.parametrize(
    ("name", "shape", "given", "message"),
    [
        ("a.nii", (4, 16, 2), {"code": 4}, "out of scanner space: its sform code is 4"),
        ("a_space-T1w_bold.nii", (4, 16, 2), {}, "space-T1w"),
        ("a.nii", (19, 23, 19), {"affine": np.diag([-10, 10, 10, 1])}, "that of MNI152"),
        ("a.nii", (4, 16, 2), {"ImageType": ["ORIGINAL", "P"]}, "holds the phase"),
        ("a_ph.nii", (4, 16, 2), {}, "holds the phase"),
        ("a_part-phase_bold.nii", (4, 16, 2), {}, "magnitude"),
        ("a.nii", (4, 16, 2), {"ParallelReductionFactorInPlane": "x"}, "Give a number"),
        ("a.nii", (4, 16, 2), {"ParallelReductionFactorInPlane": 9}, "does not fit 16"),
        ("a.nii", (4, 16, 2), {"MultibandAccelerationFactor": 3}, "does not fit 2 slices"),
    ],
)
def test_refusals(tmp_path, name, shape, given, message):
    path = write(tmp_path / name, noise(*shape), **{"PhaseEncodingDirection": "j", **given})
    with pytest.raises(InputError, match=message):
        analysis.audit_image(path)


def test_damaged_short_and_constant_series(tmp_path):
    values = noise(4, 16, 2)
    whole = write(tmp_path / "whole.nii.gz", values).read_bytes()
    (tmp_path / "cut.nii.gz").write_bytes(whole[: len(whole) // 2])
    for path, message in [
        (tmp_path / "cut.nii.gz", "Could not read"),
        (write(tmp_path / "one.nii", values[..., 0]), "not a series"),
        (write(tmp_path / "short.nii", values[..., :9]), "at least 20 frames"),
        (write(tmp_path / "flat.nii", 0 * values + 7), "No voxel"),
    ]:
        with pytest.raises(InputError, match=message):
            analysis.audit_image(path, phase_encoding="j")
