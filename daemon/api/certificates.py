"""Internal: reads PEM files for TLS. gRPC reports a bad one only as a failed bind or handshake."""

import base64
import os
import re
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rankd.core.errors import InvalidInputError

_CERTIFICATE = re.compile(rb"-----BEGIN (?:X509 |TRUSTED )?CERTIFICATE-----([^-]+)-----END")

# Key algorithms and curves by the DER content of their object identifiers.
_EC = bytes.fromhex("2a8648ce3d0201")
_KEY_KINDS = {
    bytes.fromhex("2a864886f70d010101"): "RSA",
    bytes.fromhex("2a8648ce3d030107"): "P-256",
    bytes.fromhex("2b81040022"): "P-384",
    bytes.fromhex("2b81040021"): "P-224",
    bytes.fromhex("2b81040023"): "P-521",
    bytes.fromhex("2b8104000a"): "secp256k1",
    bytes.fromhex("2b6570"): "Ed25519",
    bytes.fromhex("2b6571"): "Ed448",
    bytes.fromhex("2a864886f70d01010a"): "RSA-PSS",
    bytes.fromhex("2a8648ce380401"): "DSA",
}
_USABLE_KINDS = ("RSA", "P-256", "P-384")  # gRPC's BoringSSL completes a handshake with no others.
_USABLE_AUTHORITY_KINDS = (*_USABLE_KINDS, "P-224", "P-521", "Ed25519")  # It can check their signatures.
_VERSION_TAG = 0xA0

_pipes: dict[tuple[int, int], bytes] = {}  # What each pipe held, by device and inode.


def read_identity(certificate: Path | None, key: Path | None) -> tuple[bytes, bytes] | None:
    """The private key and its certificate chain, or None if neither is given."""
    if certificate is None and key is None:
        return None
    if certificate is None or key is None:
        raise InvalidInputError(
            "TLS needs a certificate and its key (--tls-cert and --tls-key), not just one"
        )
    load_identity(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), certificate, key)
    chain = _read(certificate)
    if (kind := _key_kind(_CERTIFICATE.findall(chain)[0])) not in _USABLE_KINDS:
        raise _unusable(certificate, kind)
    return _read(key), chain


def read_authority(path: Path | None) -> bytes | None:
    if path is None:
        return None
    load_authority(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), path)
    certificates = _read(path)
    kinds = {_key_kind(certificate) for certificate in _CERTIFICATE.findall(certificates)}
    if kinds and kinds.isdisjoint(_USABLE_AUTHORITY_KINDS):
        raise _unusable(path, min(kinds))
    return certificates


def load_identity(context: ssl.SSLContext, certificate: Path, key: Path) -> None:
    """As `context.load_cert_chain`, but either file may be a pipe, such as the shell's `<(...)`."""
    with _seekable(certificate) as certificate_file, _seekable(key) as key_file:
        try:
            context.load_cert_chain(certificate_file, key_file, password="")
        except ssl.SSLError:
            raise InvalidInputError(
                f"{certificate} and {key} are not a PEM certificate and its unencrypted key"
            ) from None


def load_authority(context: ssl.SSLContext, path: Path) -> None:
    """As `context.load_verify_locations`, but the file may be a pipe."""
    with _seekable(path) as file:
        try:
            context.load_verify_locations(file)
        except ssl.SSLError:
            raise InvalidInputError(f"{path} holds no PEM certificate") from None


def _read(path: Path) -> bytes:
    """A pipe can be read only once, so its content is kept for the next reader."""
    if not path.is_fifo():
        return path.read_bytes()
    status = path.stat()
    identity = status.st_dev, status.st_ino
    if identity not in _pipes:
        _pipes[identity] = path.read_bytes()
    return _pipes[identity]


@contextmanager
def _seekable(path: Path) -> Iterator[str]:
    """A path from which OpenSSL can read the file. On Linux, a piped key stays off the disk."""
    content = _read(path)
    if not path.is_fifo():
        yield str(path)
        return
    in_memory = hasattr(os, "memfd_create")
    with open(os.memfd_create("pem"), "wb") if in_memory else tempfile.NamedTemporaryFile() as copy:
        copy.write(content)
        copy.flush()
        yield f"/proc/self/fd/{copy.fileno()}" if in_memory else copy.name


def _unusable(certificate: Path, kind: str) -> InvalidInputError:
    return InvalidInputError(
        f"{certificate}: its key is {kind}, which gRPC's TLS library cannot use; "
        f"use one of {', '.join(_USABLE_KINDS)}"
    )


def _key_kind(encoded: bytes) -> str:
    """The kind of key in a base64 certificate that OpenSSL has found well formed (RFC 5280, section 4.1)."""
    certificate = _elements(base64.b64decode(encoded))[0][1]
    fields = [content for tag, content in _elements(_elements(certificate)[0][1]) if tag != _VERSION_TAG]
    public_key_info = fields[5]  # After the serial number, signature, issuer, validity and subject.
    algorithm, *parameters = (content for _, content in _elements(_elements(public_key_info)[0][1]))
    if algorithm == _EC:
        return _KEY_KINDS.get(parameters[0], "on an uncommon curve")
    return _KEY_KINDS.get(algorithm, "of an uncommon kind")


def _elements(der: bytes) -> list[tuple[int, bytes]]:
    """The tag and the content of each DER element in a run of them."""
    elements, at = [], 0
    while at < len(der):
        tag, length, at = der[at], der[at + 1], at + 2
        if length & 0x80:
            digits = length & 0x7F
            length, at = int.from_bytes(der[at : at + digits]), at + digits
        elements.append((tag, der[at : at + length]))
        at += length
    return elements
