import threading

from rankd.daemon.fronts.common import workers
from rankd.daemon.fronts.common.workers import Workers
from tests.daemon.daemons import PATIENCE, eventually


def test_tasks_that_block_get_a_thread_each_up_to_the_most_and_idle_threads_end(monkeypatch):
    monkeypatch.setattr(workers, "_IDLE_SECONDS", 0.001)
    pool, barrier = Workers(20), threading.Barrier(20, timeout=PATIENCE)
    tasks = [pool.submit(lambda: (barrier.wait(), threading.current_thread())[1]) for _ in range(60)]
    threads = {task.result() for task in tasks}
    assert len(threads) == 20
    eventually(lambda: not any(thread.is_alive() for thread in threads))
    # These race with the timeouts of idle threads, and none may be lost.
    assert [pool.submit(pow, i, 2).result(PATIENCE) for i in range(500)] == [i**2 for i in range(500)]
    pool.shutdown()


def test_a_task_waits_for_a_busy_thread_when_the_system_refuses_another(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    pool, release = Workers(8), threading.Event()
    first = pool.submit(release.wait)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    second = pool.submit(int, "x")
    release.set()
    pool.shutdown()
    assert first.result(0) and isinstance(second.exception(0), ValueError)
