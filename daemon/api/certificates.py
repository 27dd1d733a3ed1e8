"""Internal: reads PEM files for TLS. gRPC reports a bad one only as a failed bind or handshake."""

import ssl
from pathlib import Path

from rankd.core.errors import InvalidInputError


def read_identity(certificate: Path | None, key: Path | None) -> tuple[bytes, bytes] | None:
    """The private key and its certificate chain, or None if neither is given."""
    if certificate is None and key is None:
        return None
    if certificate is None or key is None:
        raise InvalidInputError(
            "TLS needs a certificate and its key (--tls-cert and --tls-key), not just one"
        )
    identity = key.read_bytes(), certificate.read_bytes()
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except ssl.SSLError:
        raise InvalidInputError(
            f"{certificate} and {key} are not a PEM certificate and its unencrypted key"
        ) from None
    return identity


def read_authority(path: Path | None) -> bytes | None:
    if path is None:
        return None
    certificates = path.read_bytes()
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except ssl.SSLError:
        raise InvalidInputError(f"{path} holds no PEM certificate") from None
    return certificates
