"""A rank over HTTP with keep-alive, against QueryRank over gRPC."""

import json
import statistics
from collections.abc import Callable
from contextlib import closing
from functools import partial
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np

from benchmarks import graphs
from benchmarks.daemons import Connection, milliseconds, scratch_folder
from benchmarks.harness import Report
from rankd.protos import rankd_pb2 as pb
from tests.daemon.daemons import FREE_PORT, DaemonProcess

GRAPH = "soc-Epinions1"


def run(report: Report, rounds: int = 5, calls: int = 200) -> None:
    pairs = graphs.edges(GRAPH)
    names = list(map(str, np.random.default_rng(1).choice(pairs[:, 0], calls)))
    with (
        scratch_folder() as folder,
        DaemonProcess(folder, "--http", FREE_PORT) as daemon,
        daemon.client() as client,
        closing(HTTPConnection(urlsplit(daemon.url).netloc)) as http,
    ):
        client.load(pairs)
        grpc = Connection(daemon.address)

        def get(route: str, name: str) -> dict:
            http.request("GET", f"/v1/graphs/default/{route}{name}")
            return json.load(http.getresponse())

        over_grpc = grpc.stub.QueryRank(pb.QueryRankRequest(vertex=names[0])).record.rank
        assert get("ranks?vertex=", names[0])["ranks"][0]["rank"] == over_grpc
        contenders: dict[str, Callable[[str], object]] = {
            "QueryRank over gRPC": grpc.query,
            "GET /rank": partial(get, "rank?vertex="),
            "GET /ranks": partial(get, "ranks?vertex="),
        }
        times: dict[str, list[float]] = {label: [] for label in contenders}
        for _ in range(rounds):
            for label, call in contenders.items():
                times[label] += [milliseconds(call, name) for name in names]
        grpc.channel.close()
    medians = {label: statistics.median(values) for label, values in times.items()}
    report.table(
        f"One rank of {graphs.label(GRAPH)}, from a Python client on one connection",
        ["call", "median ms", "p99 ms", "median over gRPC's (target: at most 2)"],
        [
            [label, median, float(np.percentile(times[label], 99)), median / medians["QueryRank over gRPC"]]
            for label, median in medians.items()
        ],
    )
