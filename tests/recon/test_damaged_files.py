"""Whatever is wrong with a file, the result is a reconstruction or a clear error."""

import traceback

import numpy as np
import pytest

import recon
from ammust import InputError
from tests.recon.damage import FILES, bounded, damaged
from tests.twix import MARKERS


def outcome(path, options):
    """Whether the file was reconstructed, and everything that a user would be told."""
    try:
        scan = recon.read(path, **options)
        model = recon.Sense().fit(scan)
        assert np.isfinite(model.reconstruct(scan).values).all()
    except InputError as error:
        assert "memory" not in str(error)
        return False, "".join(traceback.format_exception(error))
    return True, repr((scan.assumptions, scan.warnings, model.assumptions, model.warnings))


@pytest.mark.parametrize(
    "seeds", [(0, 1), pytest.param((1, 30), marks=pytest.mark.slow)], ids=["few", "many"]
)
@pytest.mark.parametrize("name", FILES)
def test_damage_gives_a_reconstruction_or_a_clear_error(tmp_path, capfd, name, seeds, mutations):
    (write, options), path = FILES[name], tmp_path / name
    write(path)
    assert outcome(path, options)[0]
    content, refusals = path.read_bytes(), 0
    for seed in range(seeds[0] * mutations, seeds[1] * mutations):
        path.write_bytes(damaged(content, seed))
        with bounded():
            is_reconstructed, told = outcome(path, options)
        assert not any(marker.lower() in told.lower() for marker in MARKERS), seed
        refusals += not is_reconstructed
    assert refusals
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("value", "message"), [(np.inf, "infinite samples in frame 1"), (1e9, "1e\\+09 in frame 1")]
)
def test_a_wild_sample_is_named_with_its_frame(value, message):
    series = np.ones((2, 3, 8, 8), complex)
    series[1, 2, 5, 5] = value
    with pytest.raises(InputError, match=message):
        recon.read(series, axes="time,coil,y,x")
