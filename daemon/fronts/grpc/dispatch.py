"""gRPC handlers: each decodes its request on a thread of its kind, and calls the service."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from time import perf_counter
from typing import Any, NoReturn

import grpc
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass
from google.protobuf.unknown_fields import UnknownFieldSet

from rankd.core import errors
from rankd.daemon.api.statuses import REASON_TRAILER
from rankd.daemon.service.methods import Method
from rankd.daemon.service.service import Service

# Pools start threads only on demand. A read's thread also waits for its request, so slow links need many.
_READ_THREADS = 256
# A personalized ranking or a preview can keep a core busy for seconds. More of them wait their turn.
_SOLVING_THREADS = 4
# Beyond a limit's worth of busy threads, these are free to say at once that the limit is reached.
_SPARE_THREADS = 16
# Clients drop trailers over 8 KiB, and a message can triple on the wire.
_MESSAGE_BYTES = 2000


class _Caller:
    """A gRPC context as the service's `Caller`."""

    __slots__ = ("_context", "on_end")

    def __init__(self, context: grpc.ServicerContext) -> None:
        self._context = context
        self.on_end = context.add_callback

    def cancelled(self) -> bool:
        return not self._context.is_active() or self._context.time_remaining() <= 0


class Dispatcher:
    """Builds the gRPC handlers. Each kind of call has its own threads, so no kind can starve another."""

    def __init__(self, service: Service) -> None:
        self._service, limits = service, service.limits
        self._observe = service.observe
        self.reads = ThreadPoolExecutor(_READ_THREADS, "rankd-read")
        self._solves = ThreadPoolExecutor(_SOLVING_THREADS, "rankd-solving")
        # One full queue may wait while the previous one is being written.
        self._writes = ThreadPoolExecutor(2 * limits.max_queued_writes + _SPARE_THREADS, "rankd-write")
        self._streams = ThreadPoolExecutor(limits.max_open_streams + _SPARE_THREADS, "rankd-stream")
        self._receivers = ThreadPoolExecutor(limits.max_open_streams + _SPARE_THREADS, "rankd-receive")

    def handler(self, method: Method, strict: bool = False) -> Any:
        """The handler for a method of the service. A `strict` one refuses fields that it does not know."""
        decode = partial(_decode, method.request_type, strict)

        def run(data: Any, context: grpc.ServicerContext) -> Any:
            if method.streams_in and not method.streams_out:
                data = self._until_stalled(data)
            request = _decode_all(decode, data) if method.streams_in else decode(data)
            return self._service.call(method, request, _Caller(context))

        if method.streams_out:
            stream = _on(self._streams, self._many_replies(method.name, run))
            if method.streams_in:
                return grpc.stream_stream_rpc_method_handler(stream)
            return grpc.unary_stream_rpc_method_handler(stream)
        if method.streams_in:
            return grpc.stream_unary_rpc_method_handler(_on(self._streams, self._one_reply(method.name, run)))
        pool = self._writes if method.writes else self._solves if method.solves else self.reads
        return grpc.unary_unary_rpc_method_handler(_on(pool, self._one_reply(method.name, run)))

    def stream_handler(self, method: MethodDescriptor, behavior: Callable[..., Iterator[Message]]) -> Any:
        """The handler for a two-way stream of another service. It counts as an open stream too."""
        decode = partial(_decode, GetMessageClass(method.input_type), False)

        def run(data: Any, context: grpc.ServicerContext) -> Iterator[Message]:
            with self._service.open_stream():
                yield from behavior(_decode_all(decode, data), context)

        return grpc.stream_stream_rpc_method_handler(_on(self._streams, self._many_replies(method.name, run)))

    def refusing_handler(self, name: str, error: errors.RankdError) -> Any:
        """A handler for any shape of method, which refuses the call without reading its request."""
        return grpc.stream_stream_rpc_method_handler(
            lambda requests, context: self._refuse(name, context, error, perf_counter())
        )

    def join(self) -> None:
        """Wait for every handler to return, which `grpc.Server.stop` does not."""
        for pool in self.reads, self._solves, self._writes, self._streams, self._receivers:
            pool.shutdown()

    def _until_stalled(self, upload: Iterator[bytes]) -> Iterator[bytes]:
        """Ends an upload that stalls, which frees its memory. gRPC's own iterator has no timeout."""
        limit = self._service.limits.max_upload_idle_seconds
        timeout = min(limit, threading.TIMEOUT_MAX)
        try:
            while (data := self._receivers.submit(next, upload, None).result(timeout)) is not None:
                yield data
        except TimeoutError:
            raise errors.LimitExceededError(
                f"max_upload_idle_seconds: no message came for {limit} s, so the upload was dropped"
            ) from None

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

    def _many_replies(self, name: str, run: Callable[..., Any]) -> Callable[..., Iterator[bytes]]:
        def handle(data: Any, context: grpc.ServicerContext) -> Iterator[bytes]:
            start = perf_counter()
            try:
                with closing(run(data, context)) as replies:
                    for reply in replies:
                        yield reply.SerializeToString()
            except GeneratorExit:
                self._observe(name, grpc.StatusCode.CANCELLED, perf_counter() - start)
                raise
            except Exception as error:
                self._refuse(name, context, error, start)
            code = grpc.StatusCode.OK if context.is_active() else grpc.StatusCode.CANCELLED
            self._observe(name, code, perf_counter() - start)

        return handle

    def _refuse(self, name: str, context: grpc.ServicerContext, error: Exception, start: float) -> NoReturn:
        if isinstance(error, errors.CancelledError) and context.time_remaining() <= 0:
            error = errors.DeadlineExceededError("the deadline passed before the call took effect")
        refusal, message = self._service.explain_failure(name, error)
        self._observe(name, refusal.code, perf_counter() - start)
        context.set_trailing_metadata(((REASON_TRAILER, refusal.reason),))
        # The traceback's frames may hold a whole upload, and gRPC's own exception would keep them alive.
        error.__traceback__ = None
        context.abort(refusal.code, _shortened(message))


def _on(pool: ThreadPoolExecutor, handle: Callable[..., Any]) -> Callable[..., Any]:
    handle.experimental_thread_pool = pool  # type: ignore[attr-defined]
    return handle


def _decode(request_type: type[Message], strict: bool, data: bytes) -> Message:
    """Left to gRPC, this would run on the one thread that polls for all calls, and fail as INTERNAL."""
    name = request_type.DESCRIPTOR.name
    try:
        request = request_type.FromString(data)
    except DecodeError:
        raise errors.InvalidInputError(f"the message is no {name}, or holds text that is not UTF-8") from None
    if strict and len(unknown := UnknownFieldSet(request)):
        raise errors.UnsupportedError(f"this daemon does not know field {unknown[0].field_number} of {name}")
    return request


def _decode_all(decode: Callable[[bytes], Message], stream: Iterator[bytes]) -> Iterator[Message]:
    try:
        yield from map(decode, stream)
    except grpc.RpcError:
        raise errors.CancelledError("the stream was cancelled") from None


def _shortened(message: str) -> str:
    encoded, half = message.encode(), _MESSAGE_BYTES // 2
    if len(encoded) <= _MESSAGE_BYTES:
        return message
    return (encoded[:half] + b"..." + encoded[-half:]).decode(errors="ignore")
