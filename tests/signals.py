"""Signals that reach the main thread exactly once, while it waits.

A signal that is sent at any moment can be lost. Python swallows what a handler raises inside a destructor,
and a signal that comes just before a wait begins does not end that wait.
"""

import signal
import threading
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]  # a child that runs there can import this module


@contextmanager
def signalled(ready, number=signal.SIGINT, handler=signal.default_int_handler):
    """Within the block, ``handler`` runs once ``ready()`` holds and the main thread is blocked.

    The signal is sent again and again, and is ignored until two in a row find the main thread at one
    instruction of one call. The block is given an event that is set by then. No signal outlasts the block.
    """
    taken, ended, last_place = threading.Event(), threading.Event(), None
    armed = True  # not an event, whose lock the interrupted code might hold

    def receive(number, frame):
        nonlocal armed, last_place
        if not armed:
            return
        if last_place != (place := (frame, frame.f_lasti)):
            last_place = place
            return
        armed, last_place = False, None
        handler(number, frame)

    def send():
        while armed and not ended.wait(0.01):
            if ready():
                signal.pthread_kill(threading.main_thread().ident, number)
        taken.set()

    sender, before = threading.Thread(target=send, daemon=True), signal.signal(number, receive)
    sender.start()
    try:
        yield taken
    finally:
        armed = False
        ended.set()
        sender.join()
        signal.signal(number, before)  # which first runs the handler for a signal that is still pending
