"""Internal: the addresses that the daemon listens on and that clients call."""

import ipaddress
import re
from collections.abc import Sequence
from typing import NamedTuple

from rankd.core.errors import InvalidInputError

DEFAULT_ADDRESS = "127.0.0.1:50051"

_HOST_AND_PORT = re.compile(r"(?:\[([0-9A-Fa-f:.]+(?:%\w+)?)\]|([\w.-]+)):([0-9]{1,5})", re.ASCII)


class TcpAddress(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_local(self) -> bool:
        """Whether only this machine can be meant. Any name but `localhost` could come to mean another."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


class UnixAddress(NamedTuple):
    path: str

    def __str__(self) -> str:
        return f"unix:{self.path}"

    @property
    def is_local(self) -> bool:
        return True


Address = TcpAddress | UnixAddress


def parse_address(text: str) -> Address:
    if not isinstance(text, str):
        raise InvalidInputError(f"address: expected HOST:PORT or unix:PATH as text, not {text!r}")
    if text.startswith("unix:") and (path := text.removeprefix("unix:").removeprefix("//")):
        return UnixAddress(path)
    match = _HOST_AND_PORT.fullmatch(text)
    if not match or int(match[3]) > 65535:
        raise InvalidInputError(f"address: expected HOST:PORT or unix:PATH, not {text!r}")
    return TcpAddress(match[1] or match[2], int(match[3]))


def split_addresses(addresses: str | Sequence[str]) -> list[str]:
    """A list of addresses, or text with commas between them. A comma may also be part of a socket's path."""
    if isinstance(addresses, list | tuple):
        if not addresses:
            raise InvalidInputError("address: the list is empty")
        return list(addresses)
    if not isinstance(addresses, str):
        raise InvalidInputError(f"address: expected HOST:PORT or unix:PATH as text, not {addresses!r}")
    parts = [part.strip() for part in addresses.split(",")]
    are_addresses = all(part.startswith("unix:") or _HOST_AND_PORT.fullmatch(part) for part in parts)
    return parts if len(parts) > 1 and are_addresses else [addresses]


def grpc_target(address: Address) -> str:
    """The address as gRPC wants it, which reads a socket's path as part of a URI."""
    if isinstance(address, TcpAddress):
        return str(address)
    from urllib.parse import quote

    return f"unix:{quote(address.path, errors='surrogateescape')}"
