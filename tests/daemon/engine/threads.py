"""Threads for tests, which pass their errors on and never hang a run."""

import threading
import time
from concurrent.futures import Future
from contextlib import contextmanager

PATIENCE = 60  # Seconds before a wait that should end at once counts as a hang.


def in_thread(action, *arguments):
    future = Future()

    def run():
        try:
            future.set_result(action(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


@contextmanager
def held_in(monkeypatch, owner, name, action):
    """Runs `action` in a thread, and holds it at its call of `owner.name` until the block ends."""
    original, reached, release = getattr(owner, name), threading.Event(), threading.Event()

    def held(*arguments, **keywords):
        if not reached.is_set():
            reached.set()
            assert release.wait(PATIENCE)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, held)
    future = in_thread(action)
    try:
        assert reached.wait(PATIENCE)
        yield future
    finally:
        release.set()
        future.exception(PATIENCE)


def committed(engine, *actions):
    """Starts each action once the one before has been committed, or has ended."""
    return _in_order(actions, lambda: engine.durable_revision)


def queued(engine, *actions):
    """Starts each action once the one before waits for its commit, which something must be holding back."""
    return _in_order(actions, lambda: len(engine._committer._queue))


def _in_order(actions, progress):
    futures = []
    for action in actions:
        before = progress()
        futures.append(in_thread(action))
        until(lambda before=before: futures[-1].done() or progress() > before)
    return futures
