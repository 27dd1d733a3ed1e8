"""HTTP for tests: plain requests, and a stand-in for the generated stub that goes through the HTTP front.

The stand-in writes and reads JSON with protobuf's own `json_format`, which the front does not use.
"""

import json
from contextlib import closing
from functools import partial
from http.client import HTTPConnection, HTTPSConnection
from typing import NamedTuple
from urllib.parse import urlencode, urlsplit

import grpc
from google.protobuf import json_format

from rankd.daemon.api.statuses import INTERNAL, REFUSALS
from rankd.daemon.fronts.http import routes
from rankd.protos import rankd_pb2 as pb
from tests.daemon.daemons import PATIENCE

CODES = {refusal.reason: refusal.code for refusal in (*REFUSALS.values(), INTERNAL)}


class Reply(NamedTuple):
    status: int
    headers: dict
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


def send(url, path, verb="GET", body=None, headers=None, tls=None):
    """The open connection, with the request sent. A `body` that is not bytes is sent as JSON."""
    host = urlsplit(url).netloc
    connection = (partial(HTTPSConnection, context=tls) if tls else HTTPConnection)(host, timeout=PATIENCE)
    if body is not None:
        headers = {"Content-Type": "application/json"} | (headers or {})
        body = json.dumps(body).encode() if isinstance(body, dict | list) else body
    connection.request(verb, path, body, headers or {})
    return connection


def fetch(*arguments, **options):
    with closing(send(*arguments, **options)) as connection:
        response = connection.getresponse()
        return Reply(response.status, dict(response.headers), response.read())


class HttpRefusal(grpc.RpcError):
    def __init__(self, error):
        self.code, self.details = lambda: CODES[error["reason"]], lambda: error["message"]


class HttpStub:
    def __init__(self, url):
        self._url, self._connections = url, []

    def close(self):
        for connection in self._connections:
            connection.close()

    def __getattr__(self, rpc):
        return partial(self._call, next(route for route in routes.ROUTES if route.method.name == rpc))

    def _call(self, route, request, timeout=None):
        fields = json_format.MessageToDict(request, preserving_proto_field_name=True)
        path = route.path.format(graph=fields.pop(route.graph_field, "default"))
        query = ({} if route.has_body else fields) | ({"timeout": timeout} if timeout else {})
        query = {key: _parameter(value) for key, value in query.items()}
        body = fields if route.has_body else None
        self._connections.append(send(self._url, f"{path}?{urlencode(query, doseq=True)}", route.verb, body))
        connection, reply_type = self._connections[-1], getattr(pb, f"{route.method.name}Response")
        response = connection.getresponse()
        if response.status != 200:
            raise HttpRefusal(json.load(response))
        assert response.headers.get_content_type() == route.reply_type
        if route.reply_type == routes.JSON:
            return json_format.Parse(response.read(), reply_type())
        if route.reply_type == routes.BYTES:
            return iter([reply_type(data=response.read())])
        return _Stream(connection, response, reply_type)


class _Stream:
    def __init__(self, connection, response, reply_type):
        self.cancel, self._lines, self._reply_type = connection.close, response, reply_type

    def __iter__(self):
        return self

    def __next__(self):
        for line in self._lines:
            if line == b"event: error\n":
                raise HttpRefusal(json.loads(self._lines.readline().removeprefix(b"data: ")))
            if line.startswith((b"data: ", b"{")):
                return json_format.Parse(line.removeprefix(b"data: "), self._reply_type())
        raise StopIteration


def _parameter(value):
    return value["vertices"] if isinstance(value, dict) else json.dumps(value) if value is True else value
