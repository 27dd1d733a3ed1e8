"""The channel to one daemon: credentials, reconnecting, and statuses turned into typed errors."""

import re
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import grpc
from google.protobuf.message_factory import GetMessageClass

from rankd.core import errors
from rankd.daemon.api.addresses import UnixAddress, grpc_target, parse_address
from rankd.daemon.api.statuses import REASON_TRAILER, REFUSALS
from rankd.daemon.api.text import one_line
from rankd.protos import rankd_pb2 as pb

SERVICE = pb.DESCRIPTOR.services_by_name["RankService"]
RECONNECT_WAIT_SECONDS = 1.0  # Covers one pause between attempts to connect, and a handshake.

_STRICT_SERVICE = "rankd.v1.StrictRankService"
_RECONNECT_MS = 250  # gRPC's own pauses grow to two minutes, during which every call would fail.
_PROBE_SECONDS = 0.5  # Between the health checks of a daemon that is not serving.
_SERVING = b"\x08\x01"  # A serialized HealthCheckResponse.
_CLOSED = "the client has been closed"

_OPTIONS = (
    ("grpc.max_receive_message_length", -1),
    ("grpc.initial_reconnect_backoff_ms", _RECONNECT_MS),
    ("grpc.max_reconnect_backoff_ms", _RECONNECT_MS),
    ("grpc.min_reconnect_backoff_ms", 10_000),  # Despite its name, how long one attempt may take.
    ("grpc.use_local_subchannel_pool", 1),  # A new client does not inherit another's pause.
    ("grpc.keepalive_time_ms", 60_000),  # A watch notices a daemon that vanished.
    ("grpc.http2.max_pings_without_data", 0),
)
_BY_REASON = {refusal.reason: kind for kind, refusal in REFUSALS.items()}
# For a status that gRPC or a proxy made. Of two errors with one code, the first is meant.
_BY_CODE = {refusal.code: kind for kind, refusal in reversed(REFUSALS.items())}
_TOO_LARGE = re.compile(r"larger than max \((\d+) vs\. (\d+)\)")
_CAUSES = (
    ("refused|No such file", "nothing is listening there"),
    ("Permission denied", "permission denied"),
    ("resolv|DNS", "the host name does not resolve"),
    ("CERTIFICATE_VERIFY|[Hh]ostname|Peer name", "its TLS certificate is not trusted for this address"),
    ("SSL|TLS|[Hh]andshake", "the TLS handshake failed"),
    ("closed|reset|Broken pipe|End of", "it hung up, as it does when TLS or a client certificate is missing"),
)


class Channel:
    def __init__(self, address: str, token: str | None, credentials: grpc.ChannelCredentials | None) -> None:
        parsed = parse_address(address)
        options: list[tuple[str, int | str]] = [
            *_OPTIONS,
            ("grpc.enable_http_proxy", int(not parsed.is_local)),
        ]
        if isinstance(parsed, UnixAddress):  # gRPC would look for the socket's path in a certificate.
            options.append(("grpc.default_authority", "localhost"))
        if credentials is None:
            self._grpc = grpc.insecure_channel(grpc_target(parsed), options)
        else:
            self._grpc = grpc.secure_channel(grpc_target(parsed), credentials, options)
        self.address = address
        self.metadata = (("authorization", f"Bearer {token}"),) if token else None
        self.serving = False  # A health check has passed, and no call has been lost or timed out since.
        self._methods: dict[tuple[str, bool], Any] = {}
        self._check_health: Any = self._grpc.unary_unary("/grpc.health.v1.Health/Check")
        self._health_check: Any = None
        self._next_probe = 0.0
        self._disconnected = self._closed = False

    def close(self) -> None:
        self._closed = True
        self._grpc.close()

    def method(self, rpc: str, strict: bool) -> Any:
        """gRPC's callable for an RPC. A `strict` call fails on a daemon that would ignore part of it."""
        if self._closed:
            raise errors.CancelledError(_CLOSED)
        if (rpc, strict) not in self._methods:
            method, sides = SERVICE.methods_by_name[rpc], ("unary", "stream")
            shape = f"{sides[method.client_streaming]}_{sides[method.server_streaming]}"
            self._methods[rpc, strict] = getattr(self._grpc, shape)(
                f"/{_STRICT_SERVICE if strict else SERVICE.full_name}/{rpc}",
                GetMessageClass(method.input_type).SerializeToString,
                GetMessageClass(method.output_type).FromString,
                _registered_method=True,
            )
        return self._methods[rpc, strict]

    def reconnect(self, timeout: float | None) -> float | None:
        """After a failure, give the channel a moment to connect anew. Returns what is left of `timeout`."""
        if not self._disconnected:
            return timeout
        start, wait = time.monotonic(), RECONNECT_WAIT_SECONDS
        if timeout is not None:
            wait = min(wait, timeout / 2)
        with suppress(grpc.RpcError):  # The call itself will say what is wrong.
            self._check_health(b"", timeout=wait, wait_for_ready=True)
        self._disconnected = False
        return timeout and timeout - (time.monotonic() - start)

    def probe(self, wait: float = 0.0) -> None:
        """Check the daemon's health in the background, and update `serving` from the last check."""
        check = self._health_check
        if check is None:
            if self._closed or time.monotonic() < self._next_probe:
                return
            self._next_probe = time.monotonic() + _PROBE_SECONDS
            check = self._health_check = self._check_health.future(b"", timeout=RECONNECT_WAIT_SECONDS)
        try:
            self.serving = check.result(wait) == _SERVING
            self._disconnected = False
        except grpc.FutureTimeoutError:
            return
        except (grpc.RpcError, grpc.FutureCancelledError):
            self.serving = False
        self._health_check = None

    def translate(self, error: Any, features: Sequence[str] = ()) -> errors.RankdError:
        """The typed error for a gRPC one. `features` are what the call used that the first release lacks."""
        code, details = error.code(), one_line(error.details() or "")
        reason = dict(error.trailing_metadata() or ()).get(REASON_TRAILER)
        if reason == "unavailable":
            self.serving = False
            return errors.UnavailableError(f"{self.address}: {details}")
        if reason is not None:
            return _BY_REASON.get(reason, errors.RankdError)(details)
        if self._closed:
            return errors.CancelledError(_CLOSED)
        # A server that is stopping gives either.
        if code in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED):
            self._disconnected, self.serving = True, False
            return errors.UnavailableError(self._unreachable(details))
        if code == grpc.StatusCode.DEADLINE_EXCEEDED:
            self.serving = False
            return errors.DeadlineExceededError(
                f"the daemon at {self.address} did not answer before the deadline"
            )
        if code == grpc.StatusCode.UNIMPLEMENTED and features:
            return errors.UnsupportedError(
                f"the daemon at {self.address} is too old for {' and '.join(features)}, "
                "so it did nothing: upgrade it"
            )
        if sizes := _TOO_LARGE.search(details):
            return errors.LimitExceededError(
                f"max_message_bytes: the call has {sizes[1]} bytes, over the limit of {sizes[2]}; "
                "send smaller calls, or use an import, which is atomic at any size"
            )
        return _BY_CODE.get(code, errors.RankdError)(f"{self.address} answered {code.name}: {details}")

    def _unreachable(self, details: str) -> str:
        if not re.search("failed to connect|resolv|DNS", details):
            return f"lost the connection to the daemon at {self.address}: {details}"
        cause = next((cause for pattern, cause in _CAUSES if re.search(pattern, details)), details)
        return f"cannot reach a daemon at {self.address}: {cause}"


def tls_credentials(authority: Path | None, cert: Path | None, key: Path | None) -> grpc.ChannelCredentials:
    from rankd.daemon.api.certificates import read_authority, read_identity

    return grpc.ssl_channel_credentials(read_authority(authority), *read_identity(cert, key) or ())
