"""One atomic write, checked against the graph's rules. Imports no Numba."""

from collections.abc import Iterable

from rankd.core.base import rules
from rankd.core.errors import InvalidInputError
from rankd.core.live.edits import ADD_EDGE, REMOVE_EDGE, REMOVE_VERTEX, SET_WEIGHT
from rankd.storage.store.steps import pack_step


class Change:
    """Edge removals, vertex removals, edge additions and vertex weights, which take effect in that order.

    An instance is always valid. An error names the field and the item, such as `add_edges[3].weight`;
    `edges_field` is the name to use for the edges instead.
    """

    __slots__ = ("edges_to_add", "packed", "steps")

    def __init__(
        self,
        add_edges: Iterable[tuple[str, str, float]] = (),
        remove_edges: Iterable[tuple[str, str]] = (),
        vertex_weights: Iterable[tuple[str, float]] = (),
        remove_vertices: Iterable[str] = (),
        *,
        edges_field: str | None = None,
    ) -> None:
        steps: list[bytes] = []
        name = rules.encode_name
        # Checks name the part of an item; the item's place is spelled out only for an error.
        field, first = edges_field or "remove_edges", 0
        try:
            for source, target in remove_edges:
                steps.append(pack_step(REMOVE_EDGE, name(source, ".source"), name(target, ".target"), 0.0))
            field, first = "remove_vertices", len(steps)
            for vertex in remove_vertices:
                steps.append(pack_step(REMOVE_VERTEX, name(vertex, ""), b"", 0.0))
            field, first = edges_field or "add_edges", len(steps)
            for source, target, weight in add_edges:
                rules.check_edge_weight(weight, ".weight")
                steps.append(pack_step(ADD_EDGE, name(source, ".source"), name(target, ".target"), weight))
            self.edges_to_add = len(steps) - first
            field, first = "vertex_weights", len(steps)
            for vertex, weight in vertex_weights:
                rules.check_vertex_weight(weight, ".weight")
                steps.append(pack_step(SET_WEIGHT, name(vertex, ".vertex"), b"", weight + 0.0))  # No -0.
        except InvalidInputError as error:
            raise InvalidInputError(f"{field}[{len(steps) - first}]{error}") from None
        self.steps = len(steps)
        self.packed = b"".join(steps)
