import numpy as np
import pytest
from scipy import io

import recon
from ammust import InputError
from recon.data.acquisition import Ramp
from tests.support import assert_close, small_head, to_kspace

IMAGE, MAPS = small_head()
KSPACE = to_kspace(MAPS * IMAGE)
ODD = np.arange(32) % 2 == 1


def as_sampled(lines, backwards):
    return np.where(backwards[:, None], lines[..., ::-1], lines)


def read(source, axes="coil,y,x", variable=None, **layout):
    return recon.read(source, axes=axes, variable=variable, layout=recon.Layout(**layout)).raw


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("flipped", [True, False])
def test_reversed_lines_come_out_as_they_were_sampled(flipped, stated):
    backwards = np.arange(32) // 2 % 2 == 0
    raw = as_sampled(KSPACE, backwards)
    layout = {"reversed_lines": "even", "shots": 2, "flipped": flipped if stated else None}
    scan = read(KSPACE if flipped else raw, **layout)
    assert scan.patterns[0].reversed_lines == tuple(np.flatnonzero(backwards))
    assert scan.echo_train.shots.tolist() == [0, 1] * 16
    assert_close(scan.frame(0)[0], raw, 1e-6)


def test_echoes_count_the_acquired_lines():
    scan = read(KSPACE * ODD[:, None], reversed_lines="odd")
    assert scan.patterns[0].reversed_lines == tuple(range(3, 32, 4))


def test_a_symmetric_object_cannot_tell_whether_lines_are_flipped():
    blob = np.exp(-(np.add.outer((np.arange(32) - 16) ** 2, (np.arange(24) - 12) ** 2)) / 20)
    with pytest.raises(InputError, match="`flipped=True` or `flipped=False`"):
        read(to_kspace(blob), "y,x", reversed_lines="odd")


def test_variables_give_polarity_navigators_and_ramp(tmp_path):
    navigators = as_sampled(KSPACE[:, [16] * 3], np.array([True, False, True]))
    series = np.stack([as_sampled(KSPACE, ODD)] * 2)
    io.savemat(
        tmp_path / "run.mat",
        {"k": series, "back": ODD, "pc": np.stack([navigators, 2 * navigators]), "up": 100},
    )
    layout = {"reversed_lines": "back", "navigators": "pc", "ramp": "up,200,20,360"}
    train = read(tmp_path / "run.mat", "time,coil,y,x", **layout).echo_train
    assert (train.ramp, train.echo_spacing) == (Ramp(100, 200, 100, 20, 360), 400e-6)
    assert train.navigators.is_reversed == (True, False, True)
    assert_close(train.navigators.load([1])[0, 0], 2 * navigators, 1e-6)


def test_a_polarity_axis_holds_the_two_sets_of_lines(tmp_path):
    navigators = np.zeros((2, 4, 2, 24), complex)
    navigators[0, :, 0], navigators[1] = KSPACE[:, 16], KSPACE[:, [16]] * [[2], [3]]
    apart = np.stack([KSPACE * ~ODD[:, None], KSPACE * ODD[:, None]])
    np.savez(tmp_path / "run.npz", data=apart, navs=navigators)
    scan = read(tmp_path / "run.npz", "polarity,coil,y,x")
    assert_close(scan.frame(0)[0], as_sampled(KSPACE, ODD), 1e-6)
    expected = as_sampled(KSPACE[:, [16]] * [[2], [1], [3]], np.array([True, False, True]))
    assert_close(scan.echo_train.navigators.load([0])[0, 0], expected, 1e-6)


def test_multiband_arrays_have_excitations_along_the_slice_axis():
    scan = read(np.stack([KSPACE] * 2), "slice,coil,y,x", multiband=3, caipi_shift="-1/3")
    assert (scan.slices, scan.multiband.groups[1], scan.multiband.shift) == (6, (1, 3, 5), -1 / 3)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ({"ramp": "1,2,3,4"}, "only with `reversed_lines"),
        ({"reversed_lines": "odd", "ramp": "1,2,3"}, "four numbers"),
        ({"reversed_lines": "odd", "ramp": "100,200,50,400"}, "within its readout gradient"),
        ({"reversed_lines": "odd", "shots": 40}, "40 shots"),
        ({"reversed_lines": "od"}, "no variable 'od'"),
        ({"multiband": 2}, "`caipi_shift"),
        ({"caipi_shift": "1/3"}, "not multiband"),
        ({"multiband": 2, "caipi_shift": "1/0"}, "share of the field of view"),
        ({"echo": 2}, "no echo 2"),
        ({"echo_time": 30}, "in seconds"),
        ({"line_order": "y"}, "Leave out `line_order"),
    ],
    ids=str,
)
def test_options_that_do_not_fit_are_refused(layout, message):
    with pytest.raises(InputError, match=message):
        read(KSPACE, **layout)
