import pytest

from rankd.daemon.client import ReplicaError
from tests.daemon.daemons import LocalDaemon, eventually
from tests.daemon.http_stub import fetch
from tests.daemon.nats_servers import NatsServers

EVENT = {"source": "a", "target": "b"}


def test_a_named_graph_follows_a_stream_and_the_daemon_is_ready_once_it_has_caught_up(tmp_path):
    with (
        NatsServers(tmp_path) as servers,
        LocalDaemon(tmp_path / "data", http=True, graph="likes", nats=servers.options("likes")) as daemon,
        daemon.client() as client,
    ):
        assert fetch(daemon.url, "/healthz").status == 503  # The stream does not exist yet.
        refused = fetch(daemon.url, "/v1/graphs/likes/events", "POST", EVENT)
        assert (refused.status, refused.json["reason"]) == (409, "replica")
        assert fetch(daemon.url, "/v1/graphs/default/events", "POST", EVENT).status == 200
        with pytest.raises(ReplicaError, match="follows a stream"):
            client.drop_graph("likes")

        servers.add_stream("likes")
        servers.publish("likes", EVENT)
        eventually(lambda: fetch(daemon.url, "/healthz").status == 200)
        assert fetch(daemon.url, "/v1/graphs/likes/rank?vertex=b&min_sequence=1").json["sequence"] == "1"
