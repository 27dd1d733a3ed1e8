"""A daemon's parts, put together: the service, its fronts and the metrics."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rankd.daemon.api.addresses import Address, TcpAddress
from rankd.daemon.api.limits import Limits
from rankd.daemon.fronts.gateway import Gateway
from rankd.daemon.fronts.grpc.server import Server
from rankd.daemon.fronts.http.guards import HttpOptions
from rankd.daemon.service.access import Access
from rankd.daemon.service.catalogue import Catalogue
from rankd.daemon.service.service import Service

if TYPE_CHECKING:
    from rankd.daemon.fronts.http.server import HttpServer
    from rankd.daemon.process.metrics import Metrics

DRAIN_SECONDS = 10.0  # Calls under way get this long to finish; then their connections are cut.


class Daemon:
    def __init__(
        self,
        addresses: Sequence[Address],
        limits: Limits,
        access: Access,
        metrics: TcpAddress | None = None,
        http: HttpOptions | None = None,
    ) -> None:
        """Bind every address and answer health checks. Until `serve`, other calls are UNAVAILABLE."""
        access.check_exposure([*addresses, *([http.address] if http else [])], metrics)
        self.metrics: Metrics | None = None
        self.http: HttpServer | None = None
        self._fronts: list[Server | HttpServer] = []
        with ExitStack() as on_failure:
            if metrics:
                from rankd.daemon.process import metrics as metrics_module

                self.metrics = metrics_module.Metrics(metrics)
            observer = self.metrics.observe_call if self.metrics else None
            self.service = Service(limits, observer and (lambda r, c, s: observer(r, "", c, s)))
            self.gateway = Gateway(self.service, observer)
            on_failure.callback(self.stop, 0)
            if http:
                from rankd.daemon.fronts.http import server

                self.http = server.HttpServer(http, self.gateway, access)
                self._fronts.append(self.http)
            grpc = Server(addresses, self.gateway, access)
            self._fronts.append(grpc)
            on_failure.pop_all()
        self.addresses = grpc.addresses
        if self.metrics:
            self.metrics.follow(self.gateway)

    @property
    def open_streams(self) -> int:
        return self.service.open_streams

    def open_catalogue(self, folder: Path, settings: Mapping[str, Any], **options: Any) -> Catalogue:
        """The graphs in `folder`, with this daemon's limits and metrics."""
        if self.metrics:
            options |= {"on_batch": self.metrics.observe_batch, "on_drop": self.metrics.forget_graph}
        return Catalogue(folder, settings, limits=self.service.limits, **options)

    def serve(self, catalogue: Catalogue, ready: bool = True) -> None:
        """Answer calls. Health checks fail until the daemon is also `ready`."""
        self.service.start(catalogue)
        if ready:
            self.set_ready()

    def set_ready(self) -> None:
        for front in self._fronts:
            front.set_ready(True)

    def stop(self, drain_seconds: float = DRAIN_SECONDS) -> None:
        """Refuse new calls and finish the others. Afterwards nothing uses the graphs, which can be closed."""
        fronts, self._fronts = self._fronts, []
        for front in fronts:
            front.set_ready(False)
        self.service.stop()
        waits: list[Callable[[], object]] = [front.stop(drain_seconds) for front in fronts]
        for wait in waits:
            wait()
        self.gateway.workers.shutdown()  # A front's stop does not wait for the calls that it has cut.
        if self.metrics:
            self.metrics.close()
