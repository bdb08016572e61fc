import json
import tracemalloc

import numpy as np
import pytest
import twixtools

import recon
from ammust import InputError
from recon.data.acquisition import Ramp
from recon.readers.registry import echoes_of
from tests import twix
from tests.support import assert_close, magnitude_error, random_complex, small_head, to_kspace

IMAGE, MAPS = small_head(coils=8)
WIDE = [(0, 0), (0, 0), (12, 12)]
KSPACE = to_kspace(np.pad(MAPS * IMAGE, WIDE))
PLAIN = twix.protocol()
PULSEQ = twix.protocol((64, 64), settings={"tSequenceFileName": '"%CustomerSeq%\\pulseq"'})
RAMP = {
    "alRegridMode": 2, "alRegridRampupTime": 100, "alRegridFlattopTime": 200,
    "alRegridRampdownTime": 100, "alRegridDelaySamplesTime": 20, "aflRegridADCDuration": 360,
    "lEchoSpacing": 410,
}  # fmt: skip
both_layouts = pytest.mark.parametrize("is_vb", [True, False], ids=["VB", "VD"])


@pytest.fixture
def read(tmp_path):
    def read(*measurements, is_vb=False, **layout):
        path = twix.write(tmp_path / "run.dat", *measurements, is_vb=is_vb)
        return recon.read(path, layout=recon.Layout(**layout))

    return read


def reconstruct(scan, **settings):
    return recon.Sense(noise="white", **settings).fit(scan).reconstruct(scan).values


def frames(count, **options):
    return [
        line
        for n in range(count)
        for line in twix.lines((n + 1) * KSPACE, counters={"repetition": n}, **options)
    ]


@both_layouts
def test_samples_are_those_that_twixtools_reads(read, tmp_path, is_vb):
    scan = read((PLAIN, twix.navigators(KSPACE) + frames(2, epi=True)), is_vb=is_vb).raw
    quiet = {"parse_pmu": False, "parse_geometry": False, "verbose": False, "keep_syncdata": False}
    theirs = twixtools.read_twix(str(tmp_path / "run.dat"), **quiet)[-1]
    assert theirs["hdr"]["MeasYaps"]["sKSpace"]["lBaseResolution"] == scan.grid.image_columns
    ours = scan.kspace().values
    for block in theirs["mdb"][3:]:
        counter = block.mdh.Counter
        np.testing.assert_array_equal(ours[counter.Rep, 0, :, counter.Lin], block.data)
        assert (counter.Lin in scan.patterns[0].reversed_lines) == block.is_flag_set("REFLECT")
    assert len(theirs["mdb"]) == 3 + 64
    np.testing.assert_array_equal(
        scan.echo_train.navigators.load([1])[0, 0, :, 2], theirs["mdb"][2].data
    )


@both_layouts
def test_embedded_reference_lines_calibrate(read, is_vb):
    central = range(8, 24)
    lines = [
        twix.lines(
            KSPACE, [row], ["reference"] * (row in central) + ["both"] * (row in central[::2])
        )[0]
        for row in sorted({*range(0, 32, 2), *central})
    ]
    scan = read((PLAIN, lines), is_vb=is_vb)
    assert (scan.acceleration, scan.calibration_lines) == (2, tuple(central))
    assert magnitude_error(reconstruct(scan)[0, 0], IMAGE) < 0.03


@pytest.mark.parametrize("kind", ["segmented EPI", "gradient echo"])
def test_a_separate_reference_scan_calibrates_epi(read, kind):
    def ghosted(kspace, rows, flags=()):
        lines = twix.navigators(kspace, flags) + twix.lines(kspace, rows, flags, epi=True)
        for line in lines:
            line.data = line.data * np.exp(0.7j * ("reversed" in line.flags))
        return lines

    reference = twix.lines(2 * KSPACE[:, 8:24, 8:40], flags=["reference"])
    if kind == "segmented EPI":
        reference = [
            line for n in (8, 9) for line in ghosted(KSPACE, range(n, 24, 2), ["reference"])
        ]
    scan = read((PLAIN, reference + ghosted(KSPACE, range(0, 32, 2))))
    assert scan.raw.reference.patterns[0].lines == tuple(range(8, 24))
    assert len(scan.raw.echo_train.navigators.shots) == 3
    if kind == "segmented EPI":
        assert scan.raw.reference.echo_train.navigators.shots == (0, 0, 0, 1, 1, 1)
    assert magnitude_error(reconstruct(scan)[0, 0], IMAGE) < 0.03


@pytest.mark.parametrize(
    ("settings", "dwell"),
    [
        ({"tProtocolName": '"AdjCoilSens"'}, 5.0),
        ({"tProtocolName": '"AdjQuietCoilSens"'}, 4.0),
        ({"sProtConsistencyInfo.tBaselineString": '"NXVA30A"'}, 5.0),
        ({}, 15.0),
    ],
)
def test_noise_comes_from_the_adjustment_in_the_order_of_the_channels(read, settings, dwell):
    noise = random_complex(np.random.default_rng(0), 8, 512) * np.arange(1, 9)[:, None]
    channels = (3, 0, 1, 2, 7, 6, 5, 4)
    adjustment = [
        twix.Line(noise[:2] * 9, ("noise",)),
        twix.Line(noise[list(channels)], ("noise",), channels=channels),
        *twix.lines(KSPACE[:2]),
    ]
    run = [twix.Line(noise[:, :48] * 9, ("noise",)), *frames(1)]
    scan = read((twix.protocol(settings=settings), adjustment), (PLAIN, run))
    assert_close(scan.noise_samples, noise * np.sqrt(dwell / 2.5 / 0.793), 1e-6)
    assert (scan.coils, scan.warnings) == (8, ())


def test_a_measurement_can_be_chosen(read):
    two = (PLAIN, twix.lines(KSPACE[:2])), (PLAIN, frames(1))
    assert read(*two, measurement=1).coils == 2
    with pytest.raises(InputError, match="holds 2 measurements"):
        read(*two, measurement=3)


def test_phase_oversampling_and_partial_fourier(read):
    head = twix.protocol((24, 24), (180, 180), derived={"flPhaseOS": 1 / 3, "iPEFTLength": 32})
    cut = KSPACE[:, 8:]
    scan = read((head, twix.lines(cut, centre_line=8)))
    assert scan.image_space.shape == (1, 24, 24)
    assert scan.patterns[0].lines == tuple(range(8, 32))
    np.testing.assert_allclose(scan.geometry.voxel_size, (7.5, 7.5, 3))


def test_sidecars_and_info_give_the_timing_of_interleaved_accelerated_epi(tmp_path, cli):
    lines, midnight = twix.lines(KSPACE, range(8, 24), ["reference"]) * 3, 34_560_000
    for n, line in enumerate(lines):
        lines[n] = twix.Line(
            line.data, line.flags, line.counters | {"slice": n // 16}, centre_line=16
        )
    for frame in range(3):
        for counter, height in enumerate((4, 0, 8)):
            tick = (midnight - 900 + 800 * frame + 200 * counter) % midnight
            own = {"counters": {"repetition": frame, "slice": counter}, "position": (0, 0, height)}
            lines += twix.navigators(KSPACE, tick=tick, **own)
            lines += twix.lines(KSPACE, range(0, 32, 2), epi=True, tick=tick, **own)
    path = twix.write(tmp_path / "run.dat", (twix.protocol(slices=3, derived=RAMP), lines))
    assert recon.read(path).raw.echo_train.ramp == Ramp(100, 200, 100, 20, 360)
    cli("recon", path, "-o", tmp_path, "--noise", "white")
    sidecar = json.loads((tmp_path / "run_part-mag_bold.json").read_text())
    expected = {
        "RepetitionTime": 2.0, "EchoTime": 0.03, "SliceTiming": [0.5, 0.0, 1.0],
        "PhaseEncodingDirection": "j-", "ParallelReductionFactorInPlane": 2,
        "EffectiveEchoSpacing": 205e-6, "TotalReadoutTime": 0.006355, "DwellTime": 2.5e-6,
    }  # fmt: skip
    assert {key: sidecar[key] for key in expected} == expected
    shown = " ".join(cli("info", path).stdout.split())
    assert "slice times s 0.5, 0, 1 " in shown
    assert "navigators 3 ramp sampling yes" in shown


def test_ramp_samples_of_an_off_centre_field_of_view_lose_the_receivers_phase(read):
    times = 20 + (np.arange(48) + 0.5) * 7.5
    fine = np.linspace(0, 400, 4001)
    area = np.cumsum(np.interp(fine, [0, 100, 300, 400], [0, 1, 1, 0])) / 10
    travelled = np.interp(times, fine, area) - np.interp(200, fine, area)
    per_area = 24 / 180 / (np.interp(380, fine, area) - np.interp(20, fine, area))
    # A point at the centre of a field of view 30 mm along the read direction, in Siemens' sign.
    signal = np.exp(2j * np.pi * 30 * per_area * (travelled - (times - 200)))
    lines = twix.lines(np.tile(signal, (2, 32, 1)), epi=True, off_centre=30.0)
    scan = read((twix.protocol(derived=RAMP), lines)).raw
    assert np.abs(np.angle(signal)).max() > 2
    assert np.abs(np.angle(scan.frame(0))).max() < 0.01


def multiband_run(shift, reference_flags, settings):
    """Four slices in two excitations, whose counters follow the order of time."""
    rng = np.random.default_rng(1)
    maps = np.stack([np.roll(MAPS, 4 * (n // 2), 0) for n in range(4)])
    maps = maps * np.exp(2j * np.pi * rng.random((4, 8, 1, 1)))
    images = np.stack([np.roll(IMAGE, n, 1) * (1 + n / 4) for n in range(4)])
    kspace = to_kspace(np.pad(maps * images[:, None], [(0, 0), *WIDE]))
    heights, lines = (1, 0, 3, 2), []
    for counter, n in enumerate(heights):
        own = {"counters": {"slice": counter}, "position": (0, 0, 10 * n)}
        lines += twix.navigators(kspace[n], reference_flags, **own)
        lines += twix.lines(kspace[n], None, reference_flags, epi=True, **own)
    blips = np.exp(-2j * np.pi * shift * (np.arange(32) - 16))[:, None]
    for frame in range(2):
        for counter, n in enumerate(heights[:2]):
            own = {"counters": {"slice": counter, "repetition": frame}}
            own["tick"] = 800 * frame + 400 * counter
            own["position"] = (0, 0, 10 * n + 5 * bool(reference_flags))
            summed = kspace[n] + blips * kspace[n + 2]
            lines += twix.navigators(summed, **own) + twix.lines(summed, epi=True, **own)
    return (twix.protocol(slices=4, settings=settings), lines), images


SMS = {"sSliceAcceleration.lMultiBandFactor": 2, "sSliceAcceleration.lFOVShiftFactor": 3}


@pytest.mark.parametrize(
    ("shift", "flags", "settings", "layout"),
    [
        (1 / 3, ["single band"], SMS, {}),
        (-1 / 3, ["single band"], SMS, {}),
        (1 / 4, [], {}, {"multiband": 2, "caipi_shift": "1/4"}),
    ],
)
def test_multiband_separates_with_its_single_band_reference(read, shift, flags, settings, layout):
    run, images = multiband_run(shift, flags, settings)
    scan = read(run, **layout)
    assert (scan.multiband.groups, scan.multiband.shift) == (((0, 2), (1, 3)), shift)
    assert scan.timing.slice_times == (1.0, 0.0, 1.0, 0.0)
    assert (scan.geometry.voxel_size[2], scan.frames, scan.warnings) == (10, 2, ())
    assert magnitude_error(reconstruct(scan)[1], images) < 0.03


def test_a_missing_or_wrong_caipi_shift_is_reported(read):
    run, _ = multiband_run(1 / 4, ["single band"], {})
    with pytest.raises(InputError, match="`caipi_shift"):
        read(run, multiband=2)
    assert "`caipi_shift=1/4`" in read(run, multiband=2, caipi_shift="1/2").warnings[0]
    for each in (run, multiband_run(1 / 4, [], {})[0]):
        with pytest.raises(InputError, match="`multiband=2`"):
            read(each)


def test_each_echo_is_a_series_and_a_reversed_one_is_turned_round(read, tmp_path):
    second = twix.lines(0.5 * KSPACE[..., ::-1], flags=["reversed"], counters={"echo": 1})
    lines = [line for pair in zip(frames(1), second, strict=True) for line in pair]
    run = (twix.protocol(settings={"lContrasts": 2, "alTE[1]": 45000}), lines)
    with pytest.raises(InputError, match="2 echoes .* `echo`"):
        read(run)
    assert echoes_of(tmp_path / "run.dat") == 2
    scan = read(run, echo=2)
    assert (scan.name, scan.timing.echo_time, scan.timing.phase_sign) == (
        "run_echo-2.dat",
        0.045,
        None,
    )
    assert_close(reconstruct(scan, sensitivities=MAPS)[0, 0], 0.5 * IMAGE, 1e-5)
    with pytest.raises(InputError, match="no echo 3"):
        read(run, echo=3)


@pytest.mark.parametrize("counter", ["average", "phase", "set"])
def test_other_counters_are_refused_by_name_or_become_frames(read, counter):
    run = (PLAIN, frames(1) + twix.lines(2 * KSPACE, counters={counter: 1}))
    with pytest.raises(InputError, match=f"several {counter}s.* `as_frames={counter}`"):
        read(run)
    assert_close(read(run, as_frames=counter).kspace().values[:, 0], [KSPACE, 2 * KSPACE], 1e-6)


@pytest.mark.parametrize(
    ("head", "message"),
    [
        (twix.protocol(settings={"sKSpace.ucDimension": 4, "sKSpace.lPartitions": 8}), "3D"),
        (twix.protocol(settings={"sKSpace.ucTrajectory": "0x4"}), "spiral"),
        (twix.protocol(derived={"alRegridMode": 4}), "sinusoidal"),
        (twix.protocol(derived=RAMP | {"aflRegridADCDuration": 900}), "`ramp"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_supported_is_refused_by_name(read, head, message):
    with pytest.raises(InputError, match=message):
        read((head, frames(1, epi=True)))


@both_layouts
def test_an_aborted_run_keeps_its_whole_frames(tmp_path, is_vb):
    path = twix.write(tmp_path / "run.dat", (PLAIN, frames(3)), is_vb=is_vb)
    whole = path.read_bytes()
    path.write_bytes(whole[:-20_000])
    scan = recon.read(path)
    assert_close(scan.kspace().values[:, 0], [KSPACE, 2 * KSPACE], 1e-6)
    assert ["incomplete" in scan.warnings[0], "aborted" in scan.warnings[1]] == [True, True]
    twix.write(path, (twix.protocol(derived={"iNoOfFourierLines": 32}), frames(1)), is_vb=is_vb)
    path.write_bytes(path.read_bytes()[:-20_000])
    with pytest.raises(InputError, match="before its first frame is whole"):
        recon.read(path)


def test_missing_and_repeated_lines_are_reported(read):
    lines = frames(3, epi=True)
    again = twix.lines(7 * KSPACE, [4], counters={"repetition": 2})
    scan = read((PLAIN, lines[:37] + lines[38:] + again)).raw
    assert len(set(scan.patterns)) == 1
    assert (
        "1 line is missing from 1 of the frames, first in row 5 of slice 0 in frame 1"
        in scan.warnings[0]
    )
    assert "1 line is repeated, first in row 4 of frame 2" in scan.warnings[1]
    assert not scan.frame(1)[:, :, 5].any()
    assert_close(scan.frame(2)[0, :, 4], 7 * KSPACE[:, 4], 1e-6)


def test_opening_keeps_a_few_bytes_a_line_and_no_samples(tmp_path):
    path = twix.write(tmp_path / "run.dat", (PLAIN, frames(40)))
    recon.read(path)
    tracemalloc.start()
    scan = recon.read(path)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert scan.frames == 40
    assert kept < 100 * 40 * 32 < path.stat().st_size / 20


def unlabelled(arrays, counts=False):
    return [twix.Line(each, counters={"line": n * counts}) for n, each in enumerate(arrays)]


@pytest.mark.parametrize(
    "head",
    [PULSEQ, twix.protocol((24, 16)), twix.protocol((12, 32))],
    ids=["named", "rows", "samples"],
)
def test_lines_that_the_header_does_not_describe_are_reconstructed_whole(read, head):
    scan = read((head, twix.lines(KSPACE, centre_line=0)))
    assert (scan.geometry.voxel_size, scan.repetition_time) == (None, None)
    assert "48 × 32, all of which is reconstructed" in scan.assumptions[0]
    assert_close(
        reconstruct(scan, sensitivities=np.pad(MAPS, WIDE))[0, 0], np.pad(IMAGE, WIDE[1:]), 1e-5
    )


@pytest.mark.parametrize("counts", [False, True], ids=["no counter", "running counter"])
@pytest.mark.parametrize("order", ["time,slice=2,y=32", "time=1,y,slice=2"])
def test_unlabelled_slices_need_their_loops(read, counts, order):
    kspace = np.stack([KSPACE, -0.7j * KSPACE])
    arrays = kspace.transpose((0, 2, 1, 3) if order.endswith("32") else (2, 0, 1, 3)).reshape(
        64, 8, 48
    )
    run = (PULSEQ, unlabelled(arrays, counts))
    with pytest.raises(InputError, match="`line_order"):
        read(run)
    assert_close(read(run, line_order=order).frame(0), kspace, 1e-6)
    with pytest.raises(InputError, match="does not fit the 64 lines"):
        read(run, line_order="slice=3,y")


def test_unlabelled_bipolar_echoes_are_told_by_their_profiles(read):
    arrays = np.stack([KSPACE, KSPACE[..., ::-1]]).transpose(2, 0, 1, 3).reshape(64, 8, 48)
    scan = read((PULSEQ, unlabelled(arrays)), line_order="y,echo=2", echo=2)
    assert_close(scan.frame(0)[0], KSPACE, 1e-5)


def test_unlabelled_epi_needs_its_polarity(read):
    arrays = [line.data for line in twix.navigators(KSPACE) + frames(1, epi=True)]
    with pytest.raises(InputError, match="`reversed_lines"):
        read((PULSEQ, unlabelled(arrays[3:], counts=True)))
    layout = {"line_order": "time,y=32", "navigators": "3", "reversed_lines": "odd"}
    scan = read((PULSEQ, unlabelled(arrays * 2)), **layout)
    assert scan.raw.echo_train.navigators.is_reversed == (True, False, True)
    assert "`ramp`" in scan.warnings[-1]
    assert_close(scan.frame(1)[0], KSPACE, 1e-4)


def test_unlabelled_radial_spokes_are_refused(read):
    spoke = np.exp(-(np.arange(-24, 24) ** 2) / 4) + 1e-3
    with pytest.raises(InputError, match="non-Cartesian"):
        read((PULSEQ, unlabelled(np.tile(spoke + 0j, (40, 2, 1)), counts=True)))
