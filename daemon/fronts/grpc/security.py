"""The access rules in gRPC's terms: TLS credentials, and an interceptor for bearer tokens."""

from collections.abc import Callable
from typing import Any

import grpc

from rankd.core.errors import RankdError
from rankd.daemon.api.certificates import read_authority, read_identity
from rankd.daemon.fronts.grpc.dispatch import Dispatcher
from rankd.daemon.service.access import Access
from rankd.daemon.service.methods import METHODS

_HEALTH = "/grpc.health.v1.Health/"


def server_credentials(access: Access) -> grpc.ServerCredentials | None:
    identity = read_identity(access.tls_cert, access.tls_key)
    if identity is None:
        return None
    authority = read_authority(access.tls_client_ca)
    return grpc.ssl_server_credentials([identity], authority, require_client_auth=authority is not None)


class TokenCheck(grpc.ServerInterceptor):
    """Lets a call in by its bearer token, before its request is read. Health checks need none."""

    def __init__(self, access: Access, dispatcher: Dispatcher) -> None:
        self._access = access
        self._refuse = dispatcher.refusing_handler

    def intercept_service(self, continuation: Callable[..., Any], handler_call_details: Any) -> Any:
        path = handler_call_details.method
        if not path.startswith(_HEALTH):
            method = METHODS.get(path.rpartition("/")[2])
            name = method.name if method else "other"
            header = dict(handler_call_details.invocation_metadata).get("authorization", "")
            try:
                self._access.authorize(header, name, bool(method and method.writes))
            except RankdError as error:
                return self._refuse(name, error)
        return continuation(handler_call_details)
