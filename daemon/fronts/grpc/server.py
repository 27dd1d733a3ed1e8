"""The gRPC server. It listens from the start, and serves once it is given an engine."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import grpc
from google.protobuf.descriptor import ServiceDescriptor
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2

from rankd.daemon.api.addresses import Address, TcpAddress
from rankd.daemon.api.limits import Limits
from rankd.daemon.fronts.grpc.dispatch import Dispatcher
from rankd.daemon.fronts.grpc.listeners import listen
from rankd.daemon.fronts.grpc.security import TokenCheck, server_credentials
from rankd.daemon.service.access import Access
from rankd.daemon.service.catalogue import Catalogue
from rankd.daemon.service.methods import METHODS, RANK_SERVICE, STRICT_SERVICE
from rankd.daemon.service.service import Service

if TYPE_CHECKING:
    from rankd.daemon.engine import Engine
    from rankd.daemon.process.metrics import Metrics

DRAIN_SECONDS = 10.0  # Calls under way get this long to finish; then their connections are cut.

_OPTIONS = (
    ("grpc.so_reuseport", 0),  # Or a second daemon would share the port in silence.
    ("grpc.keepalive_time_ms", 60_000),  # Frees the streams of clients that vanished.
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),  # Lets clients check on us in turn.
    ("grpc.keepalive_permit_without_calls", 1),
)
_REFLECTION: ServiceDescriptor = reflection_pb2.DESCRIPTOR.services_by_name["ServerReflection"]


class Server:
    def __init__(
        self, addresses: Sequence[Address], limits: Limits, access: Access, metrics: TcpAddress | None = None
    ) -> None:
        """Bind every address and answer health checks. Until `serve`, other calls get UNAVAILABLE."""
        access.check_exposure(addresses, metrics)
        credentials = server_credentials(access)
        self.metrics = _start_metrics(metrics) if metrics else None
        self.service = Service(limits, self.metrics.observe_call if self.metrics else None)
        self._dispatcher = dispatcher = Dispatcher(self.service)
        self._grpc = grpc.server(
            dispatcher.reads,
            interceptors=[TokenCheck(access, dispatcher)] if access.has_tokens else None,
            options=[*_OPTIONS, ("grpc.max_receive_message_length", limits.max_message_bytes)],
        )
        self._health = health.HealthServicer()
        self._set_health(health_pb2.HealthCheckResponse.NOT_SERVING)
        self._add_services()
        if self.metrics:
            self.metrics.gauge("open_streams", "Streams that are open.", lambda: self.open_streams)
        self.addresses = [listen(self._grpc, address, credentials) for address in addresses]
        self._grpc.start()

    @property
    def open_streams(self) -> int:
        return self.service.open_streams

    def serve(self, engine: "Engine") -> None:
        self.service.start(Catalogue(engine))
        if self.metrics:
            self.metrics.follow(engine)
        self._set_health(health_pb2.HealthCheckResponse.SERVING)

    def stop(self, drain_seconds: float = DRAIN_SECONDS) -> None:
        """Refuse new calls and finish the others. Afterwards nothing uses the engine, so it can be closed."""
        self._health.enter_graceful_shutdown()
        self.service.stop()
        self._grpc.stop(drain_seconds).wait()
        self._dispatcher.join()
        if self.metrics:
            self.metrics.close()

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

    def _set_health(self, status: int) -> None:
        for service in health.OVERALL_HEALTH, RANK_SERVICE.full_name:
            self._health.set(service, status)


def _start_metrics(address: TcpAddress) -> "Metrics":
    from rankd.daemon.process.metrics import Metrics

    return Metrics(address)
