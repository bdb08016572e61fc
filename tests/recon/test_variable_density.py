import numpy as np
import pytest

from ammust import InputError
from recon.data import variable_density
from recon.data.variable_density import peak_side_lobe, variable_density_lines


@pytest.mark.parametrize("rows", [33, 64, 90])
@pytest.mark.parametrize(("acceleration", "step"), [(1.5, 1), (4, 1), (4, 2), (5, 3)])
def test_lines_are_a_centred_subset_of_the_lattice(rows, acceleration, step):
    lines = variable_density_lines(rows, acceleration, step)
    assert len(lines) == round(rows / acceleration)
    assert lines[0] >= 0 and lines[-1] < rows and (np.diff(lines) > 0).all()
    assert not ((lines - rows // 2) % step).any()
    assert {rows // 2 - step, rows // 2, rows // 2 + step} <= set(lines)
    assert np.mean(np.abs(lines - rows // 2) <= rows / 4) > 0.5
    np.testing.assert_array_equal(lines, variable_density_lines(rows, acceleration, step))


def test_the_regular_factor_alone_gives_the_lattice():
    assert variable_density_lines(21, 2, 2).tolist() == list(range(0, 21, 2))


def test_the_side_lobe_is_nil_for_full_sampling_and_whole_for_regular():
    assert peak_side_lobe(np.arange(32), 32) < 1e-12
    assert peak_side_lobe(np.arange(0, 32, 2), 32) == pytest.approx(1)


def test_the_choice_is_better_than_the_first_draw(monkeypatch):
    chosen = variable_density_lines(128, 3)
    monkeypatch.setattr(variable_density, "_CANDIDATES", 1)
    first = variable_density_lines(128, 3)
    assert peak_side_lobe(chosen - 64, 128) < peak_side_lobe(first - 64, 128)


@pytest.mark.parametrize(
    "arguments", [(64, 0.5), (64, np.nan), (64, 2, 3), (64, 2, 0), (64, 4, 1.5), (64, 30), (0, 2)]
)
def test_impossible_arguments_are_refused(arguments):
    with pytest.raises(InputError):
        variable_density_lines(*arguments)
