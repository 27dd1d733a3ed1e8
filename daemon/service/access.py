"""Who may call: TLS, client certificates, bearer tokens, and the guard against listening in the open."""

import hashlib
import hmac
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from rankd.core.errors import InvalidInputError, PermissionDeniedError, UnauthenticatedError
from rankd.daemon.api.addresses import Address
from rankd.daemon.api.tokens import check_token, read_token_file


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

    def authorize(self, header: str, rpc: str, writes: bool) -> None:
        """Let a call in by its `authorization` header. A front asks this before it reads the request."""
        if not self.has_tokens:
            return
        scheme, _, token = header.partition(" ")
        offered = _digest(token.strip() if scheme.lower() == "bearer" else "")
        writer, reader = (_is_among(offered, known) for known in self._digests)
        if writer or (reader and not writes):
            return
        if reader:
            raise PermissionDeniedError(f"the token is read-only, and {rpc} writes")
        raise UnauthenticatedError(
            "the daemon does not know this token" if header else "the daemon needs a bearer token"
        )

    @cached_property
    def _digests(self) -> list[list[bytes]]:
        return [[_digest(token) for token in tokens] for tokens in (self.write_tokens, self.read_tokens)]


def _digest(token: str) -> bytes:
    """Digests have one length, so comparing them does not even tell how long a token is."""
    return hashlib.sha256(token.encode(errors="replace")).digest()


def _is_among(offered: bytes, known: list[bytes]) -> bool:
    return sum(hmac.compare_digest(offered, digest) for digest in known) > 0  # No early exit.
