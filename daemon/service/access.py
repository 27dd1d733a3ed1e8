"""Who may call: TLS, client certificates, bearer tokens, and the guard against listening in the open."""

import hashlib
import hmac
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import grpc

from rankd.core.errors import InvalidInputError, PermissionDeniedError, UnauthenticatedError
from rankd.daemon.api.addresses import Address
from rankd.daemon.api.certificates import read_authority, read_identity
from rankd.daemon.api.tokens import check_token, read_token_file
from rankd.daemon.fronts.grpc.dispatch import RANK_SERVICE, Dispatcher, is_write

_HEALTH = "/grpc.health.v1.Health/"


def gather_tokens(path: Path | None, variable: str) -> tuple[str, ...]:
    """The file's tokens and the variable's. An empty variable is an error, lest a typo open the daemon."""
    tokens = read_token_file(path) if path else []
    if variable in os.environ:
        tokens.append(check_token(os.environ[variable], variable))
    return tuple(tokens)


@dataclass(frozen=True)
class Access:
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_client_ca: Path | None = None
    write_tokens: tuple[str, ...] = field(default=(), repr=False)
    read_tokens: tuple[str, ...] = field(default=(), repr=False)
    insecure: bool = False

    def __post_init__(self) -> None:
        if self.tls_client_ca and not self.tls_cert:
            raise InvalidInputError("--tls-client-ca needs --tls-cert and --tls-key")
        if set(self.read_tokens) & set(self.write_tokens):
            raise InvalidInputError("a token is given both as read-only and as read-write")

    @property
    def has_tokens(self) -> bool:
        return bool(self.write_tokens or self.read_tokens)

    def check_exposure(self, listen: Iterable[Address], metrics: Address | None) -> None:
        """Refuse an address beyond loopback unless it is protected, or the operator has said `--insecure`."""
        if self.insecure:
            return
        lacking = [] if self.tls_cert else ["TLS (--tls-cert and --tls-key)"]
        if not (self.has_tokens or self.tls_client_ca):
            lacking.append("authentication (--token-file or --tls-client-ca)")
        for address in listen:
            if lacking and not address.is_local:
                raise InvalidInputError(
                    f"{address} is beyond loopback, which needs {' and '.join(lacking)}, or --insecure"
                )
        if metrics and not metrics.is_local:
            raise InvalidInputError(
                f"{metrics} is beyond loopback and metrics have no TLS or token, which needs --insecure"
            )

    def credentials(self) -> grpc.ServerCredentials | None:
        identity = read_identity(self.tls_cert, self.tls_key)
        if identity is None:
            return None
        authority = read_authority(self.tls_client_ca)
        return grpc.ssl_server_credentials([identity], authority, require_client_auth=authority is not None)


class TokenCheck(grpc.ServerInterceptor):
    """Lets a call in by its bearer token, before its request is read. Health checks need none."""

    def __init__(self, access: Access, dispatcher: Dispatcher) -> None:
        self._writers = [_digest(token) for token in access.write_tokens]
        self._readers = [_digest(token) for token in access.read_tokens]
        self._methods = {f"/{RANK_SERVICE.full_name}/{m.name}": m for m in RANK_SERVICE.methods}
        self._writes = {path for path, method in self._methods.items() if is_write(method)}
        self._refuse = dispatcher.refusing_handler

    def intercept_service(self, continuation: Callable[..., Any], handler_call_details: Any) -> Any:
        path = handler_call_details.method
        if path.startswith(_HEALTH):
            return continuation(handler_call_details)
        header = dict(handler_call_details.invocation_metadata).get("authorization", "")
        scheme, _, token = header.partition(" ")
        offered = _digest(token.strip() if scheme.lower() == "bearer" else "")
        writer, reader = _is_among(offered, self._writers), _is_among(offered, self._readers)
        if writer or (reader and path not in self._writes):
            return continuation(handler_call_details)

        name = self._methods[path].name if path in self._methods else "other"
        if reader:
            return self._refuse(name, PermissionDeniedError(f"the token is read-only, and {name} writes"))
        cause = "the daemon does not know this token" if header else "the daemon needs a bearer token"
        return self._refuse(name, UnauthenticatedError(cause))


def _digest(token: str) -> bytes:
    """Digests have one length, so comparing them does not even tell how long a token is."""
    return hashlib.sha256(token.encode(errors="replace")).digest()


def _is_among(offered: bytes, known: list[bytes]) -> bool:
    return sum(hmac.compare_digest(offered, digest) for digest in known) > 0  # No early exit.
