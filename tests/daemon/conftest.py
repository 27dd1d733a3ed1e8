import os
from typing import NamedTuple

import pytest

from rankd.daemon.cli import run
from rankd.protos.rankd_pb2_grpc import RankServiceStub
from tests.daemon.daemons import LocalDaemon, environment, open_channel


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _no_daemon_of_the_user(monkeypatch):
    for name in os.environ.keys() - environment().keys():
        monkeypatch.delenv(name)


@pytest.fixture
def daemon(tmp_path_factory):
    """A real server with an empty store, on a free loopback port."""
    with LocalDaemon(tmp_path_factory.mktemp("daemon") / "store") as running:
        yield running


@pytest.fixture
def address(daemon):
    return daemon.address


@pytest.fixture
def client(daemon):
    with daemon.client() as connected:
        yield connected


@pytest.fixture
def channel(address):
    with open_channel(address) as opened:
        yield opened


@pytest.fixture
def stub(channel):
    """The generated stub: all that a client in another language has."""
    return RankServiceStub(channel)


@pytest.fixture
def command(capfd):
    """Runs a `rankd` command in this process, and returns its `Outcome`."""

    def invoke(*arguments):
        capfd.readouterr()
        code = run([str(argument) for argument in arguments])
        return Outcome(code, *capfd.readouterr())

    return invoke


@pytest.fixture
def rankd(command, address, monkeypatch):
    """`command`, with the test's daemon as RANKD_ADDRESS."""
    monkeypatch.setenv("RANKD_ADDRESS", address)
    return command
