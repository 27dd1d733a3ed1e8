"""The gRPC front. It listens from the start, and its calls are refused until the service has its graphs."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import grpc
from google.protobuf.descriptor import ServiceDescriptor
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2

from rankd.daemon.api.addresses import Address
from rankd.daemon.fronts.common.gateway import Gateway
from rankd.daemon.fronts.grpc.dispatch import Dispatcher
from rankd.daemon.fronts.grpc.listeners import listen
from rankd.daemon.fronts.grpc.security import TokenCheck, server_credentials
from rankd.daemon.service.access import Access
from rankd.daemon.service.methods import METHODS, RANK_SERVICE, STRICT_SERVICE

_NO_LIMIT = 2**31 - 1
_OPTIONS = (
    ("grpc.so_reuseport", 0),  # Or a second daemon would share the port in silence.
    ("grpc.keepalive_time_ms", 60_000),  # Frees the streams of clients that vanished.
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),  # Lets clients check on us in turn.
    ("grpc.keepalive_permit_without_calls", 1),
    # gRPC would cancel calls in silence once 1,000 wait to be taken up, or one has waited for 30 seconds.
    # The gateway refuses by name instead.
    ("grpc.server.max_pending_requests", _NO_LIMIT),
    ("grpc.server.max_pending_requests_hard_limit", _NO_LIMIT),
    ("grpc.server_max_unrequested_time_in_server", 3600),
)
_REFLECTION: ServiceDescriptor = reflection_pb2.DESCRIPTOR.services_by_name["ServerReflection"]


class Server:
    def __init__(self, addresses: Sequence[Address], gateway: Gateway, access: Access) -> None:
        """Bind every address and answer health checks."""
        access.check_exposure(addresses, None)
        credentials = server_credentials(access)
        self._dispatcher = dispatcher = Dispatcher(gateway)
        self._grpc = grpc.server(
            gateway.workers,  # type: ignore[arg-type]  # gRPC needs only `submit`.
            interceptors=[TokenCheck(access, dispatcher)] if access.has_tokens else None,
            options=[*_OPTIONS, ("grpc.max_receive_message_length", gateway.limits.max_message_bytes)],
        )
        self._health = _Health()
        self.set_ready(False)
        self._add_services()
        self.addresses = [listen(self._grpc, address, credentials) for address in addresses]
        self._grpc.start()

    def set_ready(self, ready: bool) -> None:
        statuses = health_pb2.HealthCheckResponse
        for service in health.OVERALL_HEALTH, RANK_SERVICE.full_name:
            self._health.set(service, statuses.SERVING if ready else statuses.NOT_SERVING)

    def stop(self, drain_seconds: float) -> Callable[[], object]:
        """Refuse new calls, and cut the others after `drain_seconds`. Returns a function to wait for that."""
        self._health.end_watches()
        return self._grpc.stop(drain_seconds).wait

    def _add_services(self) -> None:
        for name, strict in (RANK_SERVICE.full_name, False), (STRICT_SERVICE, True):
            handlers = {rpc: self._dispatcher.handler(method, strict) for rpc, method in METHODS.items()}
            self._grpc.add_registered_method_handlers(name, handlers)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._grpc)
        services = [RANK_SERVICE.full_name, health.SERVICE_NAME, _REFLECTION.full_name]
        (method,) = _REFLECTION.methods
        describe = self._dispatcher.stream_handler(
            method, reflection.ReflectionServicer(services).ServerReflectionInfo
        )
        for version in _REFLECTION.full_name, "grpc.reflection.v1.ServerReflection":  # Alike on the wire.
            self._grpc.add_registered_method_handlers(version, {method.name: describe})


class _Health(health.HealthServicer):  # type: ignore[misc]
    """gRPC's health service never ends a Watch, which would hold a stop for the whole of its drain."""

    def __init__(self) -> None:
        super().__init__()
        self._watches: set[Callable[[Any], None]] = set()  # Each sends a reply, or ends its stream on None.
        self._watches_lock, self._ended = threading.Lock(), False

    def Watch(self, request: Any, context: grpc.ServicerContext, send_response_callback: Any = None) -> None:
        super().Watch(request, context, send_response_callback)
        with self._watches_lock:
            ended = self._ended
            self._watches.add(send_response_callback)
        if ended or not context.add_callback(lambda: self._watches.discard(send_response_callback)):
            self._watches.discard(send_response_callback)
            send_response_callback(None)

    def end_watches(self) -> None:
        """Say NOT_SERVING from now on, and end each watch once it has been told."""
        self.enter_graceful_shutdown()
        with self._watches_lock:
            self._ended = True
        for send in self._watches.copy():
            send(None)
