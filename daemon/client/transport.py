"""The channel to one daemon: credentials, deadlines, reconnecting, and statuses turned into typed errors."""

import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import grpc

from rankd.core import errors
from rankd.daemon.api.addresses import UnixAddress, grpc_target, parse_address
from rankd.daemon.api.statuses import REASON_TRAILER, REFUSALS
from rankd.daemon.api.text import one_line
from rankd.daemon.client.requests import number
from rankd.protos import rankd_pb2 as pb
from rankd.protos.rankd_pb2_grpc import RankServiceStub

Item = TypeVar("Item")

_RECONNECT_MS = 250  # gRPC's own pauses grow to two minutes, during which every call would fail.
_RECONNECT_WAIT_SECONDS = 1.0  # Covers one such pause and a handshake.
_POLL_SECONDS = 0.05
_LONGEST_TIMEOUT = 1e8  # Three years. gRPC takes a deadline that overflows for one in the past.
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


class Transport:
    def __init__(
        self,
        address: str,
        timeout: float | None,
        token: str | None,
        credentials: grpc.ChannelCredentials | None,
    ) -> None:
        parsed = parse_address(address)
        options: list[tuple[str, int | str]] = [
            *_OPTIONS,
            ("grpc.enable_http_proxy", int(not parsed.is_local)),
        ]
        if isinstance(parsed, UnixAddress):  # gRPC would look for the socket's path in a certificate.
            options.append(("grpc.default_authority", "localhost"))
        if credentials is None:
            self._channel = grpc.insecure_channel(grpc_target(parsed), options)
        else:
            self._channel = grpc.secure_channel(grpc_target(parsed), credentials, options)
        self.address = address
        self.stub = RankServiceStub(self._channel)
        self._timeout = None if timeout is None else _seconds(timeout)
        self._metadata = (("authorization", f"Bearer {token}"),) if token else None
        self._disconnected = self._closed = False

    def close(self) -> None:
        self._closed = True
        self._channel.close()

    def call(self, rpc: str, request: Any, timeout: float | None) -> Any:
        try:
            return getattr(self.stub, rpc)(request, timeout=self._prepare(timeout), metadata=self._metadata)
        except grpc.RpcError as error:
            raise self.translate(error) from None

    def upload(self, rpc: str, pieces: Iterable[Any], timeout: float | None) -> Any:
        """If `pieces` raises, the stream ends without its commit, and that error is raised here."""
        failures: list[Exception] = []

        def guarded() -> Iterator[Any]:
            try:
                yield from pieces
            except Exception as error:
                failures.append(error)

        call = getattr(self.stub, rpc).future(
            guarded(), timeout=self._prepare(timeout), metadata=self._metadata
        )
        try:
            return call.result()
        except grpc.RpcError as error:
            raise (failures[0] if failures else self.translate(error)) from None
        finally:
            call.cancel()  # Ctrl-C must not leave the upload going on in gRPC's thread.

    def download(
        self, rpc: str, request: Any, timeout: float | None, items: Callable[[Any], Iterable[Item]]
    ) -> "Stream[Item]":
        return Stream(
            self,
            getattr(self.stub, rpc)(request, timeout=self._prepare(timeout), metadata=self._metadata),
            items,
        )

    def wait_until_ready(self, timeout: float) -> None:
        deadline = time.monotonic() + _seconds(timeout)
        while True:
            try:
                left = max(deadline - time.monotonic(), _RECONNECT_WAIT_SECONDS)
                self.call("Status", pb.StatusRequest(), left)
                return
            except errors.UnavailableError:
                if time.monotonic() >= deadline:
                    raise
                time.sleep(_POLL_SECONDS)

    def translate(self, error: Any) -> errors.RankdError:
        code, details = error.code(), one_line(error.details() or "")
        reason = dict(error.trailing_metadata() or ()).get(REASON_TRAILER)
        if reason == "unavailable":
            return errors.UnavailableError(f"{self.address}: {details}")
        if reason is not None:
            return _BY_REASON.get(reason, errors.RankdError)(details)
        if self._closed:
            return errors.CancelledError(_CLOSED)
        # A server that is stopping gives either.
        if code in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED):
            self._disconnected = True
            return errors.UnavailableError(self._unreachable(details))
        if code == grpc.StatusCode.DEADLINE_EXCEEDED:
            return errors.DeadlineExceededError(
                f"the daemon at {self.address} did not answer before the deadline"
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

    def _prepare(self, timeout: float | None) -> float | None:
        """The seconds that a call has. After a failure, first gives the channel a moment to connect anew."""
        if self._closed:
            raise errors.CancelledError(_CLOSED)
        timeout = self._timeout if timeout is None else _seconds(timeout)
        if not self._disconnected:
            return timeout
        start, wait = time.monotonic(), _RECONNECT_WAIT_SECONDS
        if timeout is not None:
            wait = min(wait, timeout / 2)
        check: Any = self._channel.unary_unary("/grpc.health.v1.Health/Check")
        with suppress(grpc.RpcError):  # The call itself will say what is wrong.
            check(b"", timeout=wait, wait_for_ready=True)
        self._disconnected = False
        return timeout and timeout - (time.monotonic() - start)


class Calls:
    """The base of each group of `Client`'s methods."""

    _transport: Transport


class Stream(Generic[Item]):
    """An iterator over what the daemon sends. `close` ends it from any thread, as does leaving `with`."""

    def __init__(self, transport: Transport, call: Any, items: Callable[[Any], Iterable[Item]]) -> None:
        self._call = call
        self._closed = False
        # Waiting for the first reply fixes the revision, and raises a refusal, before the caller goes on.
        replies = _replies(transport, call)
        first = next(replies)
        self.revision: int = first.revision  # Of the first reply.
        self._items = chain.from_iterable(map(items, chain([first], replies)))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Item:
        try:
            if not self._closed:
                return next(self._items)
        except errors.RankdError:
            if not self._closed:
                raise
        raise StopIteration

    def close(self) -> None:
        self._closed = True
        self._call.cancel()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def tls_credentials(authority: Path | None, cert: Path | None, key: Path | None) -> grpc.ChannelCredentials:
    from rankd.daemon.api.certificates import read_authority, read_identity

    return grpc.ssl_channel_credentials(read_authority(authority), *read_identity(cert, key) or ())


def _replies(transport: Transport, call: Any) -> Iterator[Any]:
    try:
        yield from call
    except grpc.RpcError as error:
        raise transport.translate(error) from None


def _seconds(timeout: float) -> float:
    seconds = number(timeout, "timeout")
    if not seconds >= 0:
        raise errors.InvalidInputError(f"timeout: expected seconds from 0 up, not {timeout}")
    return min(seconds, _LONGEST_TIMEOUT)
