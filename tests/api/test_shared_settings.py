"""A setting of the whole process, which several threads may want at once."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from amil_torch.context import SharedSetting


@pytest.fixture
def logged():
    log = []

    @contextlib.contextmanager
    def setting(value):
        log.append(f"on {value}")
        yield
        log.append(f"off {value}")

    return SharedSetting(setting), log


def test_the_last_one_out_leaves_it_whichever_came_first(logged):
    shared, log = logged
    first, second = contextlib.ExitStack(), contextlib.ExitStack()
    first.enter_context(shared.set_to(1))
    second.enter_context(shared.set_to(1))
    first.close()
    assert log == ["on 1"]
    second.close()
    assert log == ["on 1", "off 1"]


def test_another_value_waits_its_turn(logged):
    shared, log = logged
    entered = threading.Event()

    def other():
        with shared.set_to(2):
            entered.set()

    with ThreadPoolExecutor(1) as pool, shared.set_to(1):
        pool.submit(other)
        assert not entered.wait(0.2)
    assert log == ["on 1", "off 1", "on 2", "off 2"]


def test_an_error_leaves_it_too(logged):
    shared, log = logged
    with pytest.raises(KeyError), shared.set_to(1):
        raise KeyError
    assert log == ["on 1", "off 1"]
