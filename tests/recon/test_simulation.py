import ismrmrd
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import recon
from ammust import InputError
from recon.simulation.coils import loop_field
from recon.simulation.run import SimulatedRun
from tests.support import assert_close, relative_error, to_images


def test_field_on_the_axis_of_a_loop():
    normal, distances = np.array([0.6, 0.8, 0]), np.array([0.0, 20, 100])
    field = loop_field(distances[:, None] * normal, np.zeros(3), normal, 50)
    assert_close(field, (2 * np.pi * 50**2 / (50**2 + distances**2) ** 1.5)[:, None] * normal)


@pytest.mark.parametrize("phantom", ["brain", "shepp-logan"])
def test_a_run_without_noise_reconstructs_to_its_saved_truth(tmp_path, phantom):
    settings = recon.Simulation(
        phantom=phantom, matrix=(30, 33), slices=2, frames=5, oversampling=2, snr=np.inf
    )
    truth_file = recon.simulate(tmp_path / "run.h5", settings)
    scan = recon.read(tmp_path / "run.h5")
    series = recon.Sense(sensitivities=truth_file).fit(scan).reconstruct(scan)
    with np.load(truth_file) as truth:
        expected = np.tile(truth["object"], (5, 1, 1, 1))
        for label, network in enumerate(truth["region_network"], 1):
            assert (truth["regions"] == label).any()
            expected[:, truth["regions"] == label] *= 1 + 0.02 * truth["time_courses"][:, [network]]
        assert_close(series.values, expected, 1e-4)
        assert_close(series.attrs["affine"], truth["affine"], 1e-6)


SMALL = {"matrix": (16, 16), "frames": 2, "snr": np.inf, "networks": 0}
EPI = SMALL | {"epi": True, "slices": 6, "slice_thickness": 10, "multiband": 2, "acceleration": 2}


def read_by_the_reference_library(path):
    with ismrmrd.Dataset(path, mode="r") as file:
        header = ismrmrd.xsd.CreateFromDocument(file.read_xml_header())
        # The noise scan comes first.
        return header, [
            file.read_acquisition(at) for at in range(128, file.number_of_acquisitions())
        ]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("epi") / "run.h5"
    more = {"slice_order": "interleaved", "shots": 2, "dummy_frames": 1, "frames": 1}
    settings = recon.Simulation(**EPI | more, reference="gre", calibration_lines=4, navigators=2)
    with np.load(recon.simulate(path, settings)) as truth:
        return *read_by_the_reference_library(path), dict(truth)


def test_an_epi_file_says_what_it_holds(written):
    header, lines, _ = written
    series, reference = header.encoding
    assert (series.trajectory.value, reference.trajectory.value) == ("epi", "cartesian")
    multiband = series.parallelImaging.multiband
    assert (multiband.multiband_factor, multiband.spacing[0].dZ) == (2, [30])
    assert header.userParameters.userParameterDouble[0].value == 1 / 4

    def flagged(flag):
        return [each for each in lines if each.is_flag_set(flag)]

    calibration = flagged(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    assert {each.encoding_space_ref for each in calibration} == {multiband.calibration_encoding}
    heights = {each.idx.slice: each.position[2] for each in calibration}
    assert heights == dict(enumerate([-25, -5, -15, 5, 25, 15]))
    # Three excitations, of two shots, each of two navigators and four lines.
    dummy, frame = flagged(ismrmrd.ACQ_IS_DUMMYSCAN_DATA), lines[-36:]
    assert (len(calibration), len(dummy), len(lines)) == (24, 36, 96)
    assert [each.idx.kspace_encode_step_1 for each in frame[18:24]] == [8, 8, 2, 6, 10, 14]
    assert [each.is_flag_set(ismrmrd.ACQ_IS_REVERSE) for each in frame] == [False, True] * 18
    starts = [
        (each.idx.segment, each.position[2], each.acquisition_time_stamp) for each in frame[::6]
    ]
    assert starts[:4] == [(0, -25, 1000), (0, -5, 1167), (0, -15, 1333), (1, -25, 1500)]


def test_epi_samples_lie_where_the_gradient_of_the_header_takes_them(written):
    header, lines, truth = written
    description = header.encoding[0].trajectoryDescription
    times = {each.name: each.value for each in description.userParameterLong}
    corners = np.cumsum([0, times["rampUpTime"], times["flatTopTime"], times["rampDownTime"]])
    duration = times["numSamples"] * description.userParameterDouble[0].value
    fine = times["acqDelayTime"] + np.linspace(0, duration, 32 * 200 + 1)
    area = cumulative_trapezoid(np.interp(fine, corners, [0, 1, 1, 0]), initial=0)
    cycles = 16 * (area[100::200] / area[-1] - 0.5)
    assert np.diff(cycles).max() > 2 * np.diff(cycles).min()
    coil_images = truth["sensitivities"] * truth["object"][:, None]
    summed = coil_images[0] + np.roll(coil_images[3], 4, axis=1)
    places = (np.arange(16) - 8) / 16
    for line, sign in zip(lines[-34:-32], (1, -1), strict=True):
        ky = line.idx.kspace_encode_step_1 - 8
        profile = np.exp(-2j * np.pi * ky * places) @ summed
        profile *= np.exp(0.5j * sign * truth["ghosts"][0] * (1 + 3 * places))
        expected = profile @ np.exp(-2j * np.pi * np.outer(places, sign * cycles))
        assert_close(line.data, expected / np.sqrt(16 * 32), 1e-5)


@pytest.mark.parametrize("memory", [0, 2])
def test_physiology_has_its_size_and_memory_and_connects_nothing(memory):
    changes = {"frames": 400, "acceleration": 1, "coils": 1, "phase_drift": 2.0}
    run = SimulatedRun(
        recon.Simulation(**SMALL | changes, physiology=0.01, physiology_memory=memory)
    )
    inside = np.abs(run.object[0]) > 0
    images = to_images(np.array(list(run.frames())))[:, 0, 0, inside]
    ratios = images / (run.object * run.sensitivities[:, 0])[0, inside]
    assert_close(np.angle(ratios), np.linspace(0, 2, 400)[:, None] * np.ones(inside.sum()), 1e-6)
    change = (np.abs(ratios) - 1) / 0.01
    assert change.std() == pytest.approx(1, abs=0.02)
    expected = np.exp(-1 / memory) if memory else 0
    assert (change[1:] * change[:-1]).mean() == pytest.approx(expected, abs=0.03)
    assert (change[:, 1:] * change[:, :-1]).mean() == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shots": 2}, "needs EPI"),
        ({"epi": True, "oversampling": 1}, "between 2 and 4"),
        ({"epi": True, "navigators": 1}, "navigators is 1"),
        ({"multiband": 2, "slices": 5}, "Give one of 1, 5"),
        ({"multiband": 4, "slices": 4}, "at least 12 coils"),
        ({"caipi_shift": 0.5}, "goes with `multiband"),
        ({"orientation": "coronal", "phase_encoding": "AP"}, "Choose RL or LR or SI or IS"),
        ({"slice_order": "random"}, "no slice order"),
    ],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        recon.Simulation(**settings)


@pytest.mark.parametrize(
    ("settings", "corrections"),
    [
        ({"shots": 2, "dummy_frames": 2, "ghost_drift": 0.5, "reference": "gre"}, {}),
        ({"ramp_sampling": False, "phase_drift": 2.0, "caipi_shift": 1 / 3}, {"drift": True}),
    ],
)
def test_epi_comes_back_only_with_its_corrections(tmp_path, settings, corrections):
    truth_file = recon.simulate(tmp_path / "run.h5", recon.Simulation(**EPI | settings))
    with np.load(truth_file) as truth:
        expected = np.abs([truth["object"]] * 2)
    errors = []
    for ghost in ("auto", "none"):
        chosen = recon.Corrections(ghost=ghost, **corrections)
        scan = recon.read(tmp_path / "run.h5", corrections=chosen)
        series = recon.Sense(sensitivities=truth_file, noise="white").fit(scan).reconstruct(scan)
        errors.append(relative_error(np.abs(series.values), expected))
    assert errors[0] < 1e-3 < 0.02 < errors[1]


def test_every_setting_takes_the_text_of_its_flag():
    typed = recon.Simulation(**EPI | {"oversampling": 2, "caipi_shift": 0.25, "tr": 2.0})
    texts = {
        name: str(value)
        for name, value in vars(typed).items()
        if isinstance(value, int | float) and not isinstance(value, bool)
    }
    assert recon.Simulation(**texts | {"matrix": "16", "caipi_shift": "1/4"}, epi=True) == typed


@pytest.mark.parametrize(
    ("given", "size"),
    [(32, (32, 32)), ("32x48", (32, 48)), ("32, 48", (32, 48)), (np.array([32.0, 48]), (32, 48))],
)
def test_the_matrix_is_one_size_or_two(given, size):
    assert recon.Simulation(matrix=given).matrix == size


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"matrix": (32, 32, 8)}, "`matrix` takes 1 or 2 whole numbers"),
        ({"matrix": None}, "`matrix` takes 1 or 2 whole numbers"),
        ({"frames": 2.5}, "`frames` takes a whole number"),
        ({"snr": "high"}, "`snr` takes a number"),
        ({"epi": "no"}, "`epi` is True or False"),
        ({"task_amplitude": 0.1}, "goes with `task`"),
        ({"task": True, "frames": 30}, "needs 4 blocks of 10 s"),
        ({"task": True, "task_voxel": (5, 96, 0)}, "lies outside the image"),
    ],
)
def test_values_of_another_kind_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        recon.Simulation(**settings)


def test_the_patches_follow_the_events_at_the_time_of_their_slice(tmp_path, cli, peer_package):
    first_level = peer_package("nilearn.glm.first_level")
    options = "--matrix 16 --slices 2 --accelerate 1 --coils 2 --snr inf --networks 0 --frames 40"
    task = "--tr 2 --task --task-voxel 8,5,0 --task-voxel 7,10,1"
    cli("simulate", "-o", tmp_path / "run.h5", *options.split(), *task.split())
    scan, truth_file = recon.read(tmp_path / "run.h5"), tmp_path / "run_truth.npz"
    series = recon.Sense(sensitivities=truth_file, noise="white").fit(scan).reconstruct(scan)
    rows = [each.split("\t") for each in (tmp_path / "run_events.tsv").read_text().splitlines()]
    faces = np.array([(*row[:2], 1) for row in rows if row[2] == "faces"], float)
    with np.load(truth_file) as truth:
        active, magnitude = truth["activation"] > 0, np.abs(truth["object"])
    assert active.sum() == 32 and active[0, 5, 8] and active[1, 10, 7]
    change = np.abs(series.values) - magnitude
    assert np.abs(change[:, ~active]).max() < 1e-4 * magnitude.max()
    for index, start in enumerate(scan.timing.slice_times):
        expected = first_level.compute_regressor(faces.T, "spm", 2 * np.arange(40) + start)[0]
        found = change[:, index, active[index]] / magnitude[index, active[index]]
        assert_close(found, 0.05 * expected * np.ones(16), 0.02)
