"""Python values into message fields. Checks their types; the daemon checks the graph's rules."""

import operator
from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import suppress
from typing import Any, SupportsFloat, SupportsIndex, TypeGuard

from rankd.core.base.rules import encode_name
from rankd.core.errors import InvalidInputError
from rankd.protos import rankd_pb2 as pb

Name = str | SupportsIndex
Edge = tuple[Name, Name] | tuple[Name, Name, SupportsFloat | None] | Sequence[Any]
VertexWeights = Mapping[Any, SupportsFloat] | Iterable[tuple[Name, SupportsFloat]]
Seeds = Mapping[Any, SupportsFloat] | Iterable[Name] | Name

_NOT_IN_ORDER = (str, bytes, Set, Mapping)  # These unpack too, but into letters, a random order or keys.


def name(value: Any, field: str) -> str:
    if isinstance(value, str):
        if not value.isascii():
            encode_name(value, field)
        return value
    try:
        if not isinstance(value, bool):
            return str(operator.index(value))
    except (TypeError, ValueError):
        pass
    raise InvalidInputError(f"{field}: a name is text or an integer, not {type(value).__name__}")


def names(values: Iterable[Name] | Name, field: str) -> list[str]:
    """One name alone counts as a list of one, never as its letters."""
    if isinstance(values, str | bytes) or not _is_iterable(values):
        return [name(values, field)]
    return [name(value, f"{field}[{i}]") for i, value in enumerate(values)]


def graph_name(value: Any) -> str:
    """An empty name is refused: on the wire it would mean `default`."""
    if not isinstance(value, str) or not value:
        raise InvalidInputError(f"graph: expected a graph's name, not {value!r}")
    return name(value, "graph")


def number(value: Any, field: str) -> float:
    try:
        if not isinstance(value, str | bytes):
            return float(value)
    except OverflowError:
        raise InvalidInputError(f"{field}: the number is too large") from None
    except (TypeError, ValueError):
        pass
    raise InvalidInputError(f"{field}: expected a number, not {type(value).__name__}")


def optional_number(value: Any, field: str) -> float | None:
    return None if value is None else number(value, field)


def whole_number(value: Any, field: str, bits: int = 32) -> int:
    with suppress(TypeError):
        if 0 <= operator.index(value) < 2**bits:
            return operator.index(value)
    raise InvalidInputError(f"{field}: expected a whole number from 0 to {2**bits - 1}, not {value!r}")


def edges(values: Iterable[Edge], field: str) -> list[pb.Edge]:
    """Pairs, triples, or a mapping from pairs to weights."""
    messages: list[pb.Edge] = []
    weights = iter(values.values()) if isinstance(values, Mapping) else None
    for value in _iterable(values, field):
        try:
            source, target, *rest = _parts(value, (2,) if weights else (2, 3), "(source, target[, weight])")
            weight = next(weights) if weights else rest[0] if rest else None
            messages.append(
                pb.Edge(
                    source=name(source, ".source"),
                    target=name(target, ".target"),
                    weight=optional_number(weight, ".weight"),
                )
            )
        except InvalidInputError as error:
            raise InvalidInputError(f"{field}[{len(messages)}]{error}") from None
    return messages


def weighted_names(values: VertexWeights, field: str) -> list[tuple[str, float]]:
    """A mapping, a pandas Series, or pairs."""
    pairs: list[tuple[str, float]] = []
    for value in values.items() if hasattr(values, "items") else _iterable(values, field):
        try:
            vertex, weight = _parts(value, (2,), "(vertex, weight)")
            pairs.append((name(vertex, ".vertex"), number(weight, ".weight")))
        except InvalidInputError as error:
            raise InvalidInputError(f"{field}[{len(pairs)}]{error}") from None
    return pairs


def seeds(values: Any) -> list[pb.Seed]:
    if hasattr(values, "items"):
        return [pb.Seed(vertex=vertex, weight=weight) for vertex, weight in weighted_names(values, "seeds")]
    return [pb.Seed(vertex=vertex) for vertex in names(values, "seeds")]


def _is_iterable(values: Any) -> TypeGuard[Iterable[Any]]:
    """A NumPy array of no dimensions only claims to be."""
    return isinstance(values, Iterable) and getattr(values, "ndim", 1) != 0


def _iterable(values: Any, field: str) -> Iterable[Any]:
    if not _is_iterable(values):
        raise InvalidInputError(f"{field}: expected a list, not {type(values).__name__}")
    return values


def _parts(value: Any, lengths: tuple[int, ...], shape: str) -> tuple[Any, ...]:
    if type(value) is not tuple and (isinstance(value, _NOT_IN_ORDER) or not _is_iterable(value)):
        raise InvalidInputError(f": expected {shape}, not {type(value).__name__}")
    parts = tuple(value)
    if len(parts) not in lengths:
        raise InvalidInputError(f": expected {shape}, not {len(parts)} values")
    return parts
