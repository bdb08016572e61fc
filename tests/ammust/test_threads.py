"""Work that runs beside the caller."""

import threading

import pytest

from ammust.threads import read_ahead, spare_thread


@pytest.fixture(params=["1", "2"])
def threads(request, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", request.param)
    return int(request.param)


def test_reading_ahead_keeps_the_order_and_passes_an_error_on(threads):
    def items():
        yield from range(3)
        raise EOFError("cut off")

    seen = []
    with pytest.raises(EOFError, match="cut off"):
        seen.extend(read_ahead(items()))
    assert seen == [0, 1, 2]
    assert list(read_ahead(iter([]))) == []


def test_a_spare_thread_needs_a_second_core_and_survives_a_failed_task(threads):
    done = threading.Event()
    with spare_thread() as meanwhile:
        meanwhile(lambda: 1 / 0)
        meanwhile(done.set)
        assert done.wait(0 if threads == 1 else 60) == (threads > 1)
