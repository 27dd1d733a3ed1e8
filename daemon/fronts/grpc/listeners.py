"""Binds addresses, and says why when one cannot be had."""

import errno
import os
import socket
import stat

import grpc

from rankd.core.errors import UnavailableError
from rankd.daemon.api.addresses import Address, TcpAddress, UnixAddress, grpc_target

_TAKEN = "another process is listening there"


def listen(server: grpc.Server, address: Address, credentials: grpc.ServerCredentials | None) -> Address:
    """Bind the address, and return it with the port that it got. A Unix socket is for its owner alone."""
    try:
        if isinstance(address, TcpAddress):
            _probe_port(address)
            return address._replace(port=_bind(server, address, credentials))
        _probe_socket_file(address)
        umask = os.umask(0o177)
        try:
            _bind(server, address, credentials)
        finally:
            os.umask(umask)
        return address
    except OSError as error:
        raise cannot_listen(address, error) from None


def cannot_listen(address: Address, error: OSError) -> UnavailableError:
    cause = _TAKEN if error.errno == errno.EADDRINUSE else error.strerror or error
    return UnavailableError(f"cannot listen on {address}: {cause}")


def _bind(server: grpc.Server, address: Address, credentials: grpc.ServerCredentials | None) -> int:
    try:
        if credentials is None:
            return server.add_insecure_port(grpc_target(address))
        return server.add_secure_port(grpc_target(address), credentials)
    except RuntimeError:
        raise OSError("gRPC could not bind it") from None


def _probe_port(address: TcpAddress) -> None:
    """gRPC gives no cause, and is content with one of a host's addresses while a stranger has the other."""
    failures = []
    candidates = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    for family, kind, protocol, _, endpoint in candidates:
        try:
            with socket.socket(family, kind, protocol) as probe:
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                probe.bind(endpoint)
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise
            failures.append(error)
    if len(failures) == len(candidates):
        raise failures[0]


def _probe_socket_file(address: UnixAddress) -> None:
    """gRPC takes over any socket file in its way, which is right only for one that a dead process left."""
    with socket.socket(socket.AF_UNIX) as probe:
        if not os.path.lexists(address.path):
            probe.bind(address.path)
            os.unlink(address.path)
        elif not stat.S_ISSOCK(os.lstat(address.path).st_mode):
            raise OSError("a file that is not a socket is in the way")
        else:
            probe.setblocking(False)
            outcome = probe.connect_ex(address.path)
            if outcome in (0, errno.EAGAIN):
                raise OSError(_TAKEN)
            if outcome != errno.ECONNREFUSED:
                raise OSError(outcome, os.strerror(outcome))
