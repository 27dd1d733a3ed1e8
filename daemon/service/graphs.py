"""The calls that make, list and drop graphs."""

from dataclasses import asdict

from rankd.core.base.rules import Settings
from rankd.daemon.service.call import Call
from rankd.protos import rankd_pb2 as pb


def create_graph(request: pb.CreateGraphRequest, call: Call) -> pb.CreateGraphResponse:
    settings = {field.name: value for field, value in request.ListFields() if field.name != "name"}
    Settings(**settings)  # Refuses a bad value before anything is made.
    call.catalogue.create(request.name, settings, call.cancelled)
    return pb.CreateGraphResponse(graph=pb.GraphInfo(**asdict(call.catalogue.describe(request.name))))


def list_graphs(request: pb.ListGraphsRequest, call: Call) -> pb.ListGraphsResponse:
    return pb.ListGraphsResponse(graphs=[pb.GraphInfo(**asdict(g)) for g in call.catalogue.describe_all()])


def drop_graph(request: pb.DropGraphRequest, call: Call) -> pb.DropGraphResponse:
    call.catalogue.drop(request.name, call.cancelled)
    return pb.DropGraphResponse()
