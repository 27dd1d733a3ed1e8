import os
import shutil
import subprocess
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc

from rankd.daemon.api.addresses import parse_address
from rankd.daemon.client import (
    Client,
    InvalidInputError,
    PermissionDeniedError,
    UnauthenticatedError,
    UnavailableError,
)
from rankd.daemon.fronts.grpc import server
from rankd.daemon.fronts.grpc.security import server_credentials
from rankd.daemon.service.access import Access, gather_tokens
from rankd.protos import rankd_pb2 as pb
from tests.daemon.certificates import Authority
from tests.daemon.daemons import DaemonProcess, LocalDaemon, open_channel, refusal
from tests.daemon.examples import path_table, state_of

TOKENS = Access(write_tokens=("old-secret", "new-secret"), read_tokens=("reader-secret",))
WRITES = {
    "SendEvents",
    "Ingest",
    "CreateGraph",
    "DropGraph",
    "AddEdges",
    "RemoveEdges",
    "Apply",
    "Import",
    "Recompute",
    "Restore",
}
RPCS = [method.name for method in pb.DESCRIPTOR.services_by_name["RankService"].methods]


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path, "authority")


@pytest.fixture
def guarded(tmp_path):
    with LocalDaemon(tmp_path / "store", access=TOKENS) as daemon:
        yield daemon


def test_every_call_but_a_health_check_needs_a_known_token(guarded):
    paths = [f"/rankd.v1.RankService/{rpc}" for rpc in RPCS]
    paths.append("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo")
    headers = [None, "", "Bearer", "Bearer old-secre", "Bearer old-secrets", "Basic old-secret", "old-secret"]
    with open_channel(guarded.address) as channel:
        for path in paths:
            for header in headers:
                metadata = None if header is None else [("authorization", header)]
                code, message = refusal(channel.unary_stream(path), b"", metadata=metadata)
                assert (code, "secre" in message) == (StatusCode.UNAUTHENTICATED, False), (path, header)
        health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    assert health.status == health_pb2.HealthCheckResponse.SERVING
    for token in TOKENS.write_tokens:
        with guarded.client(token=token) as client:
            assert client.add_edges([(token, "b")]).edges_added == 1


def test_a_read_only_token_is_denied_exactly_the_writes(guarded):
    with open_channel(guarded.address) as channel:
        metadata = [("authorization", "bearer reader-secret")]
        codes = {
            rpc: refusal(channel.unary_stream(f"/rankd.v1.RankService/{rpc}"), b"\xff", metadata=metadata)[0]
            for rpc in RPCS
        }
    denied, read = StatusCode.PERMISSION_DENIED, StatusCode.INVALID_ARGUMENT
    assert codes == {rpc: denied if rpc in WRITES else read for rpc in RPCS}


def test_the_client_raises_typed_errors_for_access(guarded):
    with guarded.client() as stranger, pytest.raises(UnauthenticatedError, match="needs a bearer token"):
        stranger.top()
    with guarded.client(token="reader-secret") as reader:
        before = state_of(reader)
        with pytest.raises(PermissionDeniedError, match="read-only"):
            reader.import_table(path_table(200_000))
        assert state_of(reader) == before


def test_tls_keeps_out_plain_clients_and_clients_check_the_certificate(tmp_path, authority):
    other = Authority(tmp_path, "other")
    with LocalDaemon(tmp_path / "store", access=Access(**authority.issue("server"))) as daemon:
        for options, cause in [
            ({}, "TLS"),
            ({"tls_ca": other.certificate}, "not trusted"),
            ({"tls": True}, "not trusted"),
        ]:
            with daemon.client(**options) as client, pytest.raises(UnavailableError, match=cause):
                client.add_edges([("a", "b")])
        with daemon.client(tls_ca=authority.certificate) as client:
            assert client.add_edges([("a", "b")]).edges_added == 1


def test_on_a_unix_socket_the_certificate_is_checked_for_localhost(tmp_path, authority, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with LocalDaemon("store", "unix:tls.sock", access=Access(**authority.issue("server"))) as daemon:
        with daemon.client(tls=True) as client, pytest.raises(UnavailableError, match="not trusted"):
            client.status()
        with daemon.client(tls_ca=authority.certificate) as client:
            assert client.add_edges([("a", "b")]).edges_added == 1


def test_mutual_tls_admits_only_certificates_of_its_authority(tmp_path, authority):
    access = Access(**authority.issue("server"), tls_client_ca=authority.certificate)
    with LocalDaemon(tmp_path / "store", access=access) as daemon:
        for identity in {}, Authority(tmp_path, "other").issue("stranger"):
            stranger = daemon.client(tls_ca=authority.certificate, **identity)
            with stranger, pytest.raises(UnavailableError, match="TLS"):
                stranger.add_edges([("a", "b")])
        with daemon.client(tls_ca=authority.certificate, **authority.issue("friend")) as client:
            assert client.add_edges([("a", "b")]).edges_added == 1


def test_keys_that_grpc_cannot_use_are_refused_by_name(tmp_path, authority):
    for kind, key in {
        "Ed25519": ed25519.Ed25519PrivateKey.generate(),
        "Ed448": ed448.Ed448PrivateKey.generate(),
        "P-521": ec.generate_private_key(ec.SECP521R1()),
        "uncommon curve": ec.generate_private_key(ec.BrainpoolP256R1()),
    }.items():
        identity = authority.issue("server", key)
        with pytest.raises(InvalidInputError, match=f"{kind}, which gRPC.*P-256"):
            server_credentials(Access(**identity))
        with pytest.raises(InvalidInputError, match=kind):
            Client("127.0.0.1:1", **identity)
    with pytest.raises(InvalidInputError, match="Ed448"):
        Client("127.0.0.1:1", tls_ca=Authority(tmp_path, "odd", ed448.Ed448PrivateKey.generate()).certificate)


@pytest.mark.skipif(not shutil.which("openssl"), reason="only the openssl command makes RSA-PSS keys")
def test_an_rsa_pss_key_is_refused_by_name(tmp_path):
    line = "openssl req -x509 -newkey rsa-pss -nodes -keyout key -out cert -subj /CN=server"
    subprocess.run(line.split(), cwd=tmp_path, check=True, capture_output=True)
    with pytest.raises(InvalidInputError, match="RSA-PSS"):
        server_credentials(Access(tls_cert=tmp_path / "cert", tls_key=tmp_path / "key"))


@pytest.mark.parametrize(
    "key",
    [lambda: rsa.generate_private_key(65537, 2048), lambda: ec.generate_private_key(ec.SECP384R1())],
    ids=["RSA", "P-384"],
)
def test_usable_keys_work_and_may_come_through_pipes(tmp_path, request, key):
    def piped(path):
        reading, writing = os.pipe()
        request.addfinalizer(lambda: os.close(reading))
        with open(writing, "wb") as pipe:
            pipe.write(path.read_bytes())
        return Path(f"/dev/fd/{reading}")

    authority = Authority(tmp_path, "authority", ed25519.Ed25519PrivateKey.generate())
    access = Access(**{flag: piped(path) for flag, path in authority.issue("server", key()).items()})
    with (
        LocalDaemon(tmp_path / "store", access=access, http=True) as daemon,
        daemon.client(tls_ca=piped(authority.certificate)) as client,
    ):
        assert client.add_edges([("a", "b")]).edges_added == 1


def test_the_flags_set_up_tls_and_tokens_and_no_token_is_logged(tmp_path, authority, command, monkeypatch):
    tokens, own, friend = tmp_path / "tokens", authority.issue("server"), authority.issue("friend")
    tokens.write_text("# for the crawler\n\nwriter-secret\r\n")
    flags = ["--tls-cert", own["tls_cert"], "--tls-key", own["tls_key"], "--token-file", tokens]
    flags += ["--tls-client-ca", authority.certificate, "--log-level", "debug"]
    with DaemonProcess(tmp_path / "store", *flags, env={"RANKD_READ_TOKEN": "reader-secret"}) as daemon:
        reach = ["--address", daemon.address, "--tls-ca", authority.certificate]
        reach += ["--tls-cert", friend["tls_cert"], "--tls-key", friend["tls_key"]]
        assert command("add", "a", "b", *reach, "--token-file", tokens).code == 0
        monkeypatch.setenv("RANKD_TOKEN", "wrong-secret")
        assert command("top", *reach).err == "rankd: the daemon does not know this token\n"
        monkeypatch.setenv("RANKD_TOKEN", "reader-secret")
        assert "read-only" in command("add", "a", "c", *reach).err
        assert "1.85" in command("query", "b", *reach).out
        assert daemon.stop() == 0
        assert "secret" not in daemon.log + repr(TOKENS)


def test_bad_access_settings_are_refused_with_their_cause(tmp_path, authority, monkeypatch):
    one, two, junk = authority.issue("one"), authority.issue("two"), tmp_path / "junk"
    junk.write_text("two secrets\n")
    for settings, cause in [
        ({"tls_cert": one["tls_cert"]}, "--tls-key"),
        (one | {"tls_key": two["tls_key"]}, "its unencrypted key"),
        (one | {"tls_cert": junk}, "not a PEM certificate"),
        (one | {"tls_client_ca": junk}, "no PEM certificate"),
        ({"tls_client_ca": authority.certificate}, "needs --tls-cert"),
        ({"read_tokens": ("same",), "write_tokens": ("same",)}, "both"),
    ]:
        with pytest.raises(InvalidInputError, match=cause):
            server_credentials(Access(**settings))

    with pytest.raises(InvalidInputError, match="line 1") as caught:
        gather_tokens(junk, "RANKD_TOKEN")
    assert "secret" not in str(caught.value)
    junk.write_text("# none yet\n")
    with pytest.raises(InvalidInputError, match="no token"):
        gather_tokens(junk, "RANKD_TOKEN")
    monkeypatch.setenv("RANKD_TOKEN", "")
    with pytest.raises(InvalidInputError, match="RANKD_TOKEN"):
        gather_tokens(None, "RANKD_TOKEN")


@pytest.mark.parametrize("text", ["0.0.0.0:0", "[::]:0", "graph.example:1", "localhost.example:1", "0:0"])
def test_beyond_loopback_needs_tls_and_authentication_or_insecure(authority, monkeypatch, text):
    monkeypatch.setattr(server, "listen", lambda *_: pytest.fail("the guard let a bind happen"))
    local, exposed, tls = parse_address("127.0.0.1:0"), parse_address(text), authority.issue("server")
    for access, lacking in (
        (Access(), "TLS.* and authentication"),
        (TOKENS, "TLS"),
        (Access(**tls), "authentication"),
    ):
        with pytest.raises(InvalidInputError, match=f"needs {lacking}.*--insecure"):
            server.Server([local, exposed], None, access)
    protected = Access(**tls, read_tokens=("secret",))
    with pytest.raises(InvalidInputError, match=r"metrics.*--insecure"):
        protected.check_exposure([local], exposed)

    # The guard alone, so that nothing listens out there.
    protected.check_exposure([exposed], None)
    Access(**tls, tls_client_ca=authority.certificate).check_exposure([exposed], None)
    Access(insecure=True).check_exposure([exposed], exposed)


@pytest.mark.parametrize("text", ["127.0.0.1:1", "127.8.9.10:1", "[::1]:1", "localhost:1", "unix:a.sock"])
def test_loopback_and_unix_sockets_count_as_local(text):
    assert parse_address(text).is_local
    assert str(parse_address(text)) == text
