"""Prometheus metrics, served over HTTP."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import grpc
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    start_http_server,
)

from rankd.core.live.edits import Work
from rankd.daemon.api.addresses import TcpAddress
from rankd.daemon.fronts.grpc.listeners import cannot_listen

if TYPE_CHECKING:
    from rankd.daemon.engine import Engine

# From a query's tenth of a millisecond to a large import's minutes.
_SECONDS = [step * 10.0**power for power in range(-4, 3) for step in (1, 2.5, 5)]
_AMOUNTS = [10.0**power for power in range(11)]

_WORK = ("components_visited", "vertices_reranked", "edges_scanned")
_FALLBACKS = ("partition_rebuilds", "region_solves", "residual_rebuilds")


class Metrics:
    def __init__(self, address: TcpAddress) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._calls = Counter("rankd_rpcs", "Finished calls.", ["rpc", "code"], registry=registry)
        self._latency = Histogram(
            "rankd_rpc_seconds", "Time in a call's handler.", ["rpc"], buckets=_SECONDS, registry=registry
        )
        self._work = Histogram(
            "rankd_update_work", "Work in one batch of writes.", ["kind"], buckets=_AMOUNTS, registry=registry
        )
        self._fallbacks = Counter(
            "rankd_fallbacks", "Times that an update left the local path.", ["kind"], registry=registry
        )
        for kind in _FALLBACKS:
            self._fallbacks.labels(kind)  # So that each is there, at 0, before it first happens.
        try:
            self._http, _ = start_http_server(address.port, address.host, registry)
        except OSError as error:
            raise cannot_listen(address, error) from None
        self.address = address._replace(port=self._http.server_port)

    def gauge(self, name: str, text: str, read: Callable[[], float]) -> None:
        Gauge(f"rankd_{name}", text, registry=self._registry).set_function(read)

    def follow(self, engine: "Engine") -> None:
        self.gauge("queue_depth", "Writes that wait for the writer.", lambda: engine.queue_depth)
        self.gauge("revision", "The revision that reads see.", lambda: engine.revision)
        self.gauge("store_bytes", "The store's size on disk.", lambda: engine.store_bytes)
        self.gauge("vertices", "Vertices in the graph.", lambda: engine.status().vertices)
        self.gauge("edges", "Edges in the graph.", lambda: engine.status().edges)

    def observe_call(self, rpc: str, code: grpc.StatusCode, seconds: float) -> None:
        self._calls.labels(rpc, code.name).inc()
        self._latency.labels(rpc).observe(seconds)

    def observe_batch(self, work: Work) -> None:
        for kind in _WORK:
            self._work.labels(kind).observe(getattr(work, kind))
        for kind in _FALLBACKS:
            self._fallbacks.labels(kind).inc(getattr(work, kind))

    def close(self) -> None:
        self._http.shutdown()
        self._http.server_close()
