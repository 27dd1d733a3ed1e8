"""`rankd serve` as a real process."""

import json
import re
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import psutil
import pytest

from rankd.core.solve.threads import default_threads
from rankd.daemon.client import LimitExceededError, StorageError, UnavailableError
from tests.daemon.daemons import PATIENCE, DaemonProcess, environment, eventually
from tests.daemon.examples import FIGURE, state_of


def refused_start(*arguments, **options):
    """The one line with which `rankd serve` gives up."""
    with DaemonProcess(*arguments, wait=False, **options) as daemon:
        assert daemon.process.wait(PATIENCE) == 1
        (line,) = daemon.log.splitlines()
        return line


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_drains_and_exits_with_zero(tmp_path, number):
    acknowledged = []
    with DaemonProcess(tmp_path) as daemon, daemon.client() as client, ThreadPoolExecutor(1) as pool:

        def write_until_stopped():
            with pytest.raises(UnavailableError):
                for i in range(100_000):
                    acknowledged.append(client.add_edges([(i, "hub")]).revision)

        events = client.watch(["nobody"])
        writer = pool.submit(write_until_stopped)
        eventually(lambda: len(acknowledged) > 5)
        assert daemon.stop(number) == 0
        writer.result()
        with pytest.raises(UnavailableError):
            list(events)
        assert daemon.log.endswith(f"stopped at revision {acknowledged[-1]}\n")
        assert "Traceback" not in daemon.log


def test_a_signal_while_compiling_exits_with_zero_and_the_store_opens_later(tmp_path):
    cold = {"RANKD_CACHE_DIR": str(tmp_path / "no kernels yet")}
    with DaemonProcess(tmp_path / "store", env=cold, wait=False) as daemon:
        daemon.wait_for("(?i)compiling")
        helpers = eventually(psutil.Process(daemon.process.pid).children) if default_threads() > 1 else []
        assert daemon.stop() == 0
        for helper in helpers:
            eventually(partial(has_ended, helper))
        assert not list(tmp_path.rglob("editing.edit*")), "the helper worked on without its daemon"
        assert daemon.log.endswith("stopped by SIGTERM while starting\n")
    with DaemonProcess(tmp_path / "store") as daemon, daemon.client() as client:
        assert client.add_edges([("a", "b")]).edges_added == 1


def test_one_client_finds_the_same_ranks_after_a_restart(tmp_path):
    with DaemonProcess(tmp_path) as first, first.client() as client:
        client.add_edges(FIGURE)
        before = state_of(client)
        assert first.stop() == 0
        with pytest.raises(UnavailableError, match=first.address):
            client.status()
        with DaemonProcess(tmp_path, listen=first.address):
            assert state_of(client) == before


def test_an_idle_client_does_not_notice_a_crash_and_a_restart(tmp_path):
    with DaemonProcess(tmp_path) as first, first.client() as client:
        revision = client.add_edges(FIGURE).revision
        first.kill()
        with DaemonProcess(tmp_path, listen=first.address):
            assert client.add_edges([("H", "I")]).revision > revision
            assert client.status().edges == len(FIGURE) + 1


def test_a_second_daemon_on_the_same_folder_or_port_is_refused_by_name(tmp_path):
    with DaemonProcess(tmp_path / "store") as daemon, daemon.client() as client:
        assert str(tmp_path / "store") in refused_start(tmp_path / "store")
        assert daemon.address in refused_start(tmp_path / "other", listen=daemon.address)
        assert not (tmp_path / "other").exists()
        assert client.add_edges([("a", "b")]).edges_added == 1


def test_flags_reach_the_store_the_limits_and_the_log(tmp_path):
    flags = "--damping 0.5 --tolerance 1e-8 --default-weight 2 --ignore-loops --threads 1 --max-k 1"
    with DaemonProcess(tmp_path, *flags.split(), "--metrics-port", 0, "--log-format", "json") as daemon:
        with daemon.client() as client:
            status = client.status()
            with pytest.raises(LimitExceededError, match="max_k"):
                client.top(2)
        assert daemon.stop() == 0
        messages = [json.loads(line)["message"] for line in daemon.log.splitlines()]
    assert (status.damping, status.tolerance, status.default_weight, status.ignore_loops) == (
        0.5,
        1e-8,
        2,
        True,
    )
    assert any(re.fullmatch(r"metrics at http://127\.0\.0\.1:\d+/metrics", message) for message in messages)

    entry = json.loads(refused_start(tmp_path, "--damping", 0.9, "--log-format", "json"))
    assert entry["level"] == "error"
    assert "recompute" in entry["message"].lower()


def test_a_bad_flag_is_refused_before_a_store_is_made(tmp_path):
    assert "damping" in refused_start(tmp_path / "store", "--damping", 1)
    assert "HOST:PORT" in refused_start(tmp_path / "store", listen="8080")
    assert not (tmp_path / "store").exists()


def test_the_commands_that_the_sample_suggests_work_as_printed(tmp_path):
    with DaemonProcess(tmp_path, "--sample") as daemon:
        assert re.search(r"^vertex +rank.*\n\w+ +\d", daemon.log, re.MULTILINE)
        suggestions = re.findall(r"^    (\S.*)", daemon.log, re.MULTILINE)
        assert len(suggestions) == 5
        for line in suggestions:
            assert daemon.address in line
            finite = f"{line} --count 1" if " watch " in line else line
            done = subprocess.run(finite, shell=True, env=environment(), capture_output=True, text=True)
            assert (done.returncode, done.stderr) == (0, ""), line
        with daemon.client() as client:
            client.remove_vertices(["home"])
            before = state_of(client)
    with DaemonProcess(tmp_path, "--sample") as daemon, daemon.client() as client:
        revision, ranks = state_of(client)
    assert (revision, ranks) == (before[0], pytest.approx(before[1], rel=2e-6))


def test_a_data_file_that_is_swapped_under_the_daemon_stops_writes_until_a_recompute(tmp_path):
    data, copy = tmp_path / "data.mdb", tmp_path / "copy"
    with DaemonProcess(tmp_path) as daemon, daemon.client() as client:
        client.add_edges([("a", "b")])
        copy.write_bytes(data.read_bytes())
        copy.replace(data)
        with pytest.raises(StorageError, match="removed or replaced"):
            client.add_edges([("b", "c")])
        client.recompute()
        client.add_edges([("b", "d")])
        before = state_of(client)
        assert daemon.stop() == 0
    with DaemonProcess(tmp_path) as daemon, daemon.client() as client:
        assert state_of(client) == before


def test_a_store_without_its_data_file_is_no_clean_stop_and_no_new_store(tmp_path, command):
    folder, backup = tmp_path / "store", tmp_path / "backup"
    with DaemonProcess(folder) as daemon, daemon.client() as client:
        client.add_edges([("a", "b")])
        (folder / "data.mdb").unlink()
        client.snapshot(backup)
        assert daemon.stop() == 1
        assert "removed or replaced" in daemon.log.splitlines()[-1]
    assert "has lost its data file" in refused_start(folder)
    assert command("restore", backup, "--data", folder).code == 0
    assert "1 edge" in command("verify", "--data", folder).out


def test_the_socket_may_lie_in_the_folder_of_a_new_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with DaemonProcess(".", listen="unix:rankd.sock") as daemon, daemon.client() as client:
        assert client.add_edges([("a", "b")]).revision == 1
