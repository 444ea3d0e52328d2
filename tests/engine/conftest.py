import threading
import time

import pytest


@pytest.fixture(autouse=True)
def no_thread_outlives_its_engine():
    before = set(threading.enumerate())
    yield
    deadline = time.monotonic() + 20
    for thread in set(threading.enumerate()) - before:
        thread.join(max(0, deadline - time.monotonic()))
        assert not thread.is_alive(), thread.name
