"""One sound EPI run, with each claim of its header falsified in turn.

The manual's page on inputs has the table of these outcomes.
"""

import re
import shutil

import h5py
import numpy as np
import pytest

import recon
from ammust import InputError
from tests.support import magnitude_error

REVERSED, NAVIGATOR, CALIBRATION, NOISE = (np.uint64(1 << (bit - 1)) for bit in (22, 24, 20, 19))
RUN = recon.Simulation(
    epi=True, matrix=(48, 48), multiband=2, acceleration=2, slices=4, slice_thickness=12.0,
    coils=16, frames=2, partial_fourier=0.75, snr=400.0,
)  # fmt: skip


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    path = tmp_path_factory.mktemp("claims") / "sound.h5"
    recon.simulate(path, RUN)
    return path, image_of(path)[0]


def image_of(path, **layout):
    scan = recon.read(path, layout=recon.Layout(**layout))
    model = recon.Sense().fit(scan)
    return np.abs(model.reconstruct(scan).values[0]), " ".join([*scan.warnings, *model.warnings])


def xml(*changes):
    def change(text, records):
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            text, count = re.subn(old, new, text, count=1, flags=re.DOTALL)
            assert count
        return text

    return change


def lines(edit, chosen=lambda flags: flags & NOISE == 0):
    def change(text, records):
        own = np.flatnonzero(chosen(records["head"]["flags"]))
        part = records[own]
        edit(part["head"], part["data"])
        records[own] = part
        return text

    return change


def of_frames(flags):
    return flags & (NOISE | CALIBRATION) == 0


def unflag(head, data):
    head["flags"] &= ~REVERSED


def swap_flags(head, data):
    head["flags"] ^= REVERSED


def turn_round(head, data):
    for at in np.flatnonzero(head["flags"] & REVERSED):
        data[at] = data[at].view(np.complex64).reshape(16, -1)[:, ::-1].ravel().view(np.float32)


def turn_and_unflag(head, data):
    turn_round(head, data)
    unflag(head, data)


def setting(field, value):
    return lambda head, data: (
        head["idx"] if field in head["idx"].dtype.names else head
    ).__setitem__(field, value(head))


def shift_reference(head, data):
    """The upper two slices are the second band."""
    is_upper = head["position"][:, 2] > np.median(np.unique(head["position"][:, 2]))
    turns = is_upper * (head["idx"]["kspace_encode_step_1"] - 24.0) * RUN.stack.bands.shift
    for at, turn in enumerate(np.exp(-2j * np.pi * turns).astype(np.complex64)):
        data[at] = (data[at].view(np.complex64) * turn).view(np.float32)


def add_blip_phase(head, data):
    """Of a stack 7 mm off the isocentre, with bands 24 mm apart and blips that cycle in two."""
    kz = head["idx"]["kspace_encode_step_1"] // 2 % 2 / 48 * (head["flags"] & NAVIGATOR == 0)
    for at, turn in enumerate(np.exp(-2j * np.pi * kz * (head["position"][:, 2] + 7))):
        data[at] = (data[at].view(np.complex64) * np.complex64(turn)).view(np.float32)


SHIFT = r"(caipi_shift</name>\s*<value>)[^<]*"
LINE = "kspace_encode_step_1"
# The change; then None for the right image, or what the refusal or the warning must say.
CLAIMS = {
    "centre line": (xml(r"<center>24<", "<center>30<"), None),
    "centre sample": (lines(setting("center_sample", lambda head: 20)), None),
    "fewer rows": (xml("<y>48</y>", "<y>24</y>", "<y>48</y>", "<y>24</y>"), "matrix"),
    "fewer columns": (xml("<x>96</x>", "<x>64</x>"), None),
    "trajectory cartesian": (xml(">epi<", ">cartesian<"), None),
    "trajectory other": (xml(">epi<", ">other<", "ConventionalEPI", "Own"), None),
    "no flags": (lines(unflag), "reversed_lines=odd"),
    "swapped flags": (lines(swap_flags, of_frames), "mirror images"),
    "turned round, flagged": (lines(turn_round), None),
    "turned round, not flagged": (lines(turn_and_unflag), None),
    "no ramps": (xml(r"(rampUpTime</name>\s*<value>)\d+", r"\g<1>0"), "ramp"),
    "lines counted backwards": (
        lines(setting(LINE, lambda head: 48 - head["idx"][LINE]), of_frames),
        "wrong order",
    ),
    "slices swapped": (
        lines(setting("position", lambda head: -head["position"]), of_frames),
        "slice order",
    ),
    "no multiband": (xml("<multiband_factor>2", "<multiband_factor>1"), "multiband=2"),
    "other multiband factor": (xml("<multiband_factor>2", "<multiband_factor>4"), "multiband"),
    "no shift": (xml(SHIFT, r"\g<1>0"), None),
    "other shift": (xml(SHIFT, r"\g<1>0.16667"), None),
    "shifted reference": (lines(shift_reference, lambda flags: flags & CALIBRATION > 0), None),
    "blip phase": (lines(add_blip_phase, of_frames), None),
}


def falsified(sound, folder, change):
    path = shutil.copy(sound[0], folder / "false.h5")
    with h5py.File(path, "r+") as file:
        records = file["dataset/data"][:]
        file["dataset/xml"][0] = change(file["dataset/xml"][0].decode(), records)
        file["dataset/data"][:] = records
    return path


def test_the_sound_run_is_quiet(sound):
    assert not image_of(sound[0])[1]


@pytest.mark.parametrize("claim", CLAIMS)
def test_a_false_claim_gives_the_right_image_or_its_cause(sound, tmp_path, claim):
    change, cause = CLAIMS[claim]
    try:
        image, said = image_of(falsified(sound, tmp_path, change))
    except InputError as error:
        image, said = None, str(error)
    if cause:
        assert cause in said
    else:
        assert not said and magnitude_error(image, sound[1]) < 0.03


@pytest.mark.parametrize("claim", ["no flags", "swapped flags"])
def test_the_advice_on_polarity_gives_the_image_or_a_warning(sound, tmp_path, claim):
    path = falsified(sound, tmp_path, CLAIMS[claim][0])
    assert magnitude_error(image_of(path, reversed_lines="odd")[0], sound[1]) < 0.03
    try:
        said = image_of(path, reversed_lines="even")[1]
    except InputError as error:
        said = str(error)
    assert "mirror" in said


def test_the_advice_on_multiband_gives_the_image(sound, tmp_path):
    path = falsified(sound, tmp_path, CLAIMS["no multiband"][0])
    assert magnitude_error(image_of(path, multiband=2)[0], sound[1]) < 0.03
    assert "Do not trust" in image_of(path, multiband=1)[1]
    assert "`caipi_shift=1/4`" in image_of(sound[0], caipi_shift="1/6")[1]
    assert magnitude_error(image_of(sound[0], caipi_shift="1/4")[0], sound[1]) < 0.001
    path = falsified(sound, tmp_path, CLAIMS["shifted reference"][0])
    for layout in {"shifted_reference": True}, {"caipi_shift": 0}:
        assert magnitude_error(image_of(path, **layout)[0], sound[1]) < 0.03
