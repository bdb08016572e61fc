"""Whatever is wrong with a file, the result is a reconstruction or a clear error."""

import faulthandler
import resource
import signal
import traceback
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import recon
from ammust import InputError
from tests.recon.damage import FILES, damaged
from tests.twix import MARKERS


@contextmanager
def bounded():
    """A hang, even inside a library, ends the process; a gigabyte more is a MemoryError."""
    limits = resource.getrlimit(resource.RLIMIT_AS)
    if (usage := Path("/proc/self/statm")).exists():
        held = int(usage.read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (held + 2**30, limits[1]))
    faulthandler.register(signal.SIGVTALRM, file=2, chain=True)
    signal.setitimer(signal.ITIMER_VIRTUAL, 120)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        faulthandler.unregister(signal.SIGVTALRM)
        resource.setrlimit(resource.RLIMIT_AS, limits)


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
    "seeds", [range(5), pytest.param(range(5, 150), marks=pytest.mark.slow)], ids=["few", "many"]
)
@pytest.mark.parametrize("name", FILES)
def test_damage_gives_a_reconstruction_or_a_clear_error(tmp_path, capfd, name, seeds):
    (write, options), path = FILES[name], tmp_path / name
    write(path)
    assert outcome(path, options)[0]
    content, refusals = path.read_bytes(), 0
    for seed in seeds:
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
