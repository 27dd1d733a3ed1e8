"""Who may call over HTTP: pages from elsewhere, tokens and TLS."""

import ssl

import pytest

from rankd.core.errors import InvalidInputError, PermissionDeniedError, UnavailableError
from rankd.daemon.api.addresses import TcpAddress, parse_address
from rankd.daemon.api.limits import Limits
from rankd.daemon.fronts.http.guards import Guard, HttpOptions
from rankd.daemon.fronts.http.routes import ROUTES
from rankd.daemon.process import daemon as daemon_module
from rankd.daemon.process.daemon import Daemon
from rankd.daemon.service.access import Access
from tests.daemon.certificates import Authority
from tests.daemon.daemons import FREE_PORT, LocalDaemon
from tests.daemon.http_stub import fetch

LOOPBACK = parse_address(FREE_PORT)
STATUS, EVENTS = "/v1/graphs/default/status", "/v1/graphs/default/events"
EVENT = {"source": "a", "target": "b"}
FRIEND = "https://app.example"


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    options = HttpOptions(LOOPBACK, ("Ranks.example",), (FRIEND + ":443",))
    with LocalDaemon(tmp_path_factory.mktemp("store"), http=options) as running:
        yield running


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "evil.example"},
        {"Host": "localhost.evil.example:80"},
        {"Host": "127.0.0.1@evil.example"},
        {"Host": "evil.example", "Origin": "http://evil.example"},
        {"Origin": "http://evil.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Origin": FRIEND + ".evil.example"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ],
    ids=str,
)
def test_a_page_from_elsewhere_can_neither_read_nor_write(daemon, headers):
    for request in (STATUS, "GET"), (EVENTS, "POST", EVENT), (EVENTS, "OPTIONS"):
        reply = fetch(daemon.url, *request, headers=headers)
        assert (reply.status, reply.json["reason"]) == (403, "permission-denied")
        assert "--http-allow-" in reply.json["message"]
        assert "Access-Control-Allow-Origin" not in reply.headers
    assert daemon.engine.status().edges == 0


@pytest.mark.parametrize(
    "kind", ["text/plain", "application/x-www-form-urlencoded", "text/plain; application/json"]
)
def test_a_post_needs_the_json_content_type(daemon, kind):
    assert fetch(daemon.url, EVENTS, "POST", EVENT, {"Content-Type": kind}).status == 415
    assert fetch(daemon.url, "/v1/graphs/default/recompute", "POST").status == 415
    assert daemon.engine.status().revision == 0


def test_our_own_names_and_pages_and_the_allowed_ones_get_in(daemon):
    for host in "localhost:9", "[::1]:80", "127.0.0.1", "RANKS.example:8080":
        assert fetch(daemon.url, STATUS, headers={"Host": host}).status == 200
    own = fetch(daemon.url, STATUS, headers={"Origin": daemon.url})
    assert own.status == 200 and "Access-Control-Allow-Origin" not in own.headers
    for verb, status in ("OPTIONS", 204), ("GET", 200), ("DELETE", 405):
        reply = fetch(daemon.url, STATUS, verb, headers={"Origin": FRIEND, "Sec-Fetch-Site": "cross-site"})
        assert (reply.status, reply.headers["Access-Control-Allow-Origin"]) == (status, FRIEND)
    assert fetch(daemon.url, "/", headers={"Sec-Fetch-Site": "cross-site"}).status == 200


def test_beyond_loopback_any_address_is_ours_but_a_name_only_with_tls():
    options = HttpOptions(TcpAddress("0.0.0.0", 0))  # The guard alone, so that nothing listens out there.
    Guard(options, tls=False).check_host({"Host": "192.0.2.1:8080"})
    Guard(options, tls=True).check_host({"Host": "ranks.example"})
    with pytest.raises(PermissionDeniedError):
        Guard(options, tls=False).check_host({"Host": "ranks.example"})
    with pytest.raises(InvalidInputError, match="--http-allow-origin"):
        HttpOptions(LOOPBACK, allowed_origins=("*",))


@pytest.mark.parametrize("part", ["addresses", "http", "metrics"])
def test_no_part_listens_beyond_loopback_unprotected(monkeypatch, part):
    for name in "process.metrics.Metrics", "fronts.http.server.HttpServer":
        monkeypatch.setattr(f"rankd.daemon.{name}", lambda *_: pytest.fail("the guard let a bind happen"))
    monkeypatch.setattr(daemon_module, "Server", lambda *_: pytest.fail("the guard let a bind happen"))
    exposed = TcpAddress("0.0.0.0", 0)
    parts = {"addresses": [exposed], "http": HttpOptions(exposed), "metrics": exposed}
    with pytest.raises(InvalidInputError, match=r"beyond loopback.*--insecure"):
        Daemon(**{"addresses": [LOOPBACK], part: parts[part]}, limits=Limits(), access=Access())


def test_a_taken_port_is_refused_by_name(daemon):
    taken = daemon.server.http.address
    with pytest.raises(UnavailableError, match=f"cannot listen on {taken}: another process"):
        Daemon([LOOPBACK], Limits(), Access(), http=HttpOptions(taken))


def test_every_route_needs_a_token_and_a_read_only_one_cannot_write(tmp_path):
    writes = {"CreateGraph", "DropGraph", "SendEvents", "Apply", "AddEdges", "RemoveEdges", "Recompute"}
    with LocalDaemon(tmp_path, access=Access(write_tokens=("w",), read_tokens=("r",)), http=True) as daemon:
        for route in ROUTES:
            # With an unknown parameter, a call that is let in is refused and changes nothing.
            request = route.path.format(graph="default") + "?x", route.verb, {} if route.has_body else None
            statuses = [
                fetch(daemon.url, *request, {"Authorization": f"Bearer {token}"} if token else {}).status
                for token in (None, "wrong", "r", "w")
            ]
            assert statuses == [401, 401, 403 if route.method.name in writes else 400, 400], route
        assert fetch(daemon.url, STATUS).headers["WWW-Authenticate"] == "Bearer"
        assert [fetch(daemon.url, path).status for path in ("/", "/healthz", "/openapi.json")] == [200] * 3


def test_tls_and_client_certificates_hold_over_http(tmp_path):
    authority, stranger = Authority(tmp_path, "authority"), Authority(tmp_path, "stranger")
    access = Access(**authority.issue("server"), tls_client_ca=authority.certificate)

    def context(identity):
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        tls.load_verify_locations(authority.certificate)
        if identity:
            tls.load_cert_chain(identity["tls_cert"], identity["tls_key"])
        return tls

    with LocalDaemon(tmp_path / "store", access=access, http=True) as daemon:
        assert daemon.url.startswith("https://")
        assert fetch(daemon.url, STATUS, tls=context(authority.issue("client"))).status == 200
        for tls in None, context(None), context(stranger.issue("intruder")):
            with pytest.raises(OSError):
                fetch(daemon.url, STATUS, tls=tls)
