"""What every call goes through: a thread of its own kind, readiness, decoding, error statuses and timing."""

import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from time import perf_counter
from typing import Any, NoReturn

import grpc
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.descriptor_pb2 import MethodOptions
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass

from rankd.core import errors
from rankd.daemon.api.limits import Limits
from rankd.daemon.api.statuses import INTERNAL, REASON_TRAILER, refusal_for
from rankd.daemon.api.text import one_line
from rankd.protos import rankd_pb2 as pb

RANK_SERVICE = pb.DESCRIPTOR.services_by_name["RankService"]

Observer = Callable[[str, grpc.StatusCode, float], None]  # An RPC's name, its outcome and its seconds.

# Pools start threads only on demand. A read's thread also waits for its request, so slow links need many.
_READ_THREADS = 256
# Personalized ranks can keep a core busy for seconds. More of them wait their turn, within their deadlines.
_PERSONALIZED_THREADS = 4
# Beyond a limit's worth of busy threads, these are free to say at once that the limit is reached.
_SPARE_THREADS = 16
# Clients drop trailers over 8 KiB, and a message can triple on the wire.
_MESSAGE_BYTES = 2000

_log = logging.getLogger("rankd")


def is_write(method: MethodDescriptor) -> bool:
    """A method counts as a write unless the proto declares it free of side effects."""
    return bool(method.GetOptions().idempotency_level != MethodOptions.NO_SIDE_EFFECTS)


class Dispatcher:
    """Builds the gRPC handlers. Each kind of call has its own threads, so no kind can starve another."""

    def __init__(self, limits: Limits, observer: Observer | None) -> None:
        self.service: object | None = None
        self.absence = "the daemon is starting"  # What callers are told while there is no service.
        self.open_streams = 0
        self._max_open_streams = limits.max_open_streams
        self._streams_lock = threading.Lock()
        self._observe = observer or (lambda rpc, code, seconds: None)
        self.reads = ThreadPoolExecutor(_READ_THREADS, "rankd-read")
        self._walks = ThreadPoolExecutor(_PERSONALIZED_THREADS, "rankd-personalized")
        # One full queue may wait while the previous one is being written.
        self._writes = ThreadPoolExecutor(2 * limits.max_queued_writes + _SPARE_THREADS, "rankd-write")
        self._streams = ThreadPoolExecutor(limits.max_open_streams + _SPARE_THREADS, "rankd-stream")

    def handler(self, method: MethodDescriptor, behavior: Callable[..., Any] | None = None) -> Any:
        """The handler for a method of the service, or for another that `behavior` carries out."""
        name, streams_in = method.name, method.client_streaming
        request_type = GetMessageClass(method.input_type)

        def run(data: Any, context: grpc.ServicerContext) -> Any:
            service = self.service
            if behavior is None and service is None:
                raise errors.UnavailableError(self.absence)
            request = _decode_all(request_type, data) if streams_in else _decode(request_type, data)
            return (behavior or getattr(service, name))(request, context)

        def run_upload(data: Any, context: grpc.ServicerContext) -> Any:
            with self._open_stream():
                return run(data, context)

        if method.server_streaming:
            stream = _on(self._streams, self._many_replies(name, run))
            return (
                grpc.stream_stream_rpc_method_handler if streams_in else grpc.unary_stream_rpc_method_handler
            )(stream)
        if streams_in:
            return grpc.stream_unary_rpc_method_handler(_on(self._streams, self._one_reply(name, run_upload)))
        pool = self._writes if is_write(method) else self._walks if name == "PersonalizedRank" else self.reads
        return grpc.unary_unary_rpc_method_handler(_on(pool, self._one_reply(name, run)))

    def refusing_handler(self, name: str, error: errors.RankdError) -> Any:
        """A handler for any shape of method, which refuses the call without reading its request."""
        return grpc.stream_stream_rpc_method_handler(
            lambda requests, context: self._refuse(name, context, error, perf_counter())
        )

    def join(self) -> None:
        """Wait for every handler to return, which `grpc.Server.stop` does not."""
        for pool in self.reads, self._walks, self._writes, self._streams:
            pool.shutdown()

    def _one_reply(self, name: str, run: Callable[..., Message]) -> Callable[..., bytes]:
        def handle(data: Any, context: grpc.ServicerContext) -> bytes:
            start = perf_counter()
            try:
                reply = run(data, context).SerializeToString()
            except Exception as error:
                self._refuse(name, context, error, start)
            self._observe(name, grpc.StatusCode.OK, perf_counter() - start)
            return reply

        return handle

    def _many_replies(
        self, name: str, run: Callable[..., Iterator[Message]]
    ) -> Callable[..., Iterator[bytes]]:
        def handle(data: Any, context: grpc.ServicerContext) -> Iterator[bytes]:
            start = perf_counter()
            try:
                with self._open_stream():
                    for reply in run(data, context):
                        yield reply.SerializeToString()
            except GeneratorExit:
                self._observe(name, grpc.StatusCode.CANCELLED, perf_counter() - start)
                raise
            except Exception as error:
                self._refuse(name, context, error, start)
            code = grpc.StatusCode.OK if context.is_active() else grpc.StatusCode.CANCELLED
            self._observe(name, code, perf_counter() - start)

        return handle

    @contextmanager
    def _open_stream(self) -> Iterator[None]:
        with self._streams_lock:
            if self.open_streams >= self._max_open_streams:
                raise errors.LimitExceededError(
                    f"max_open_streams: the daemon is at its limit of {self._max_open_streams}"
                )
            self.open_streams += 1
        try:
            yield
        finally:
            with self._streams_lock:
                self.open_streams -= 1

    def _refuse(self, name: str, context: grpc.ServicerContext, error: Exception, start: float) -> NoReturn:
        if isinstance(error, MemoryError):
            error = errors.LimitExceededError("the daemon has too little memory for this call")
        refusal, message = refusal_for(error), str(error)
        if refusal is INTERNAL:
            _log.error("%s failed", name, exc_info=error)
            message = f"{name} failed with {type(error).__name__}: the daemon's log has the details"
        elif isinstance(error, errors.StorageError | errors.ConvergenceError):
            _log.warning("%s was refused: %s", name, message)
        self._observe(name, refusal.code, perf_counter() - start)
        context.set_trailing_metadata(((REASON_TRAILER, refusal.reason),))
        # The traceback's frames may hold a whole upload, and gRPC's own exception would keep them alive.
        error.__traceback__ = None
        context.abort(refusal.code, _shortened(one_line(message)))


def _on(pool: ThreadPoolExecutor, handle: Callable[..., Any]) -> Callable[..., Any]:
    handle.experimental_thread_pool = pool  # type: ignore[attr-defined]
    return handle


def _decode(request_type: type[Message], data: bytes) -> Message:
    """Left to gRPC, this would run on the one thread that polls for all calls, and fail as INTERNAL."""
    try:
        return request_type.FromString(data)
    except DecodeError:
        name = request_type.DESCRIPTOR.name
        raise errors.InvalidInputError(f"the message is no {name}, or holds text that is not UTF-8") from None


def _decode_all(request_type: type[Message], stream: Iterator[bytes]) -> Iterator[Message]:
    try:
        for data in stream:
            yield _decode(request_type, data)
    except grpc.RpcError:
        raise errors.CancelledError("the upload was cancelled, so nothing was changed") from None


def _shortened(message: str) -> str:
    encoded, half = message.encode(), _MESSAGE_BYTES // 2
    if len(encoded) <= _MESSAGE_BYTES:
        return message
    return (encoded[:half] + b"..." + encoded[-half:]).decode(errors="ignore")
