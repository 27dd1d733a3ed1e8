"""The log's records. One commit writes one record, which holds an entry for each write that shared it."""

import struct
from typing import NamedTuple

from rankd.core.errors import DamagedDataError

STREAM = ""  # The name under which a replica's place in its stream is kept. No producer can have it.

_VERSION = 1
_WRITE, _POSITION = b"w", b"p"  # The types of a record's items. A position belongs to the write before it.
_ITEM = struct.Struct("<cQ")  # Its type, and the length of what follows.
_REVISION = struct.Struct("<Q")
_COUNTS = struct.Struct("<QQ")
_ENTRY_COST = 256  # Reading an entry costs about as much as replaying this many bytes of events.


class Position(NamedTuple):
    """How many rows of a producer are stored. Only the producer of this `epoch` may send more."""

    producer: str
    epoch: int
    count: int  # type: ignore[assignment]

    def pack(self) -> bytes:
        return _COUNTS.pack(self.epoch, self.count) + self.producer.encode()

    @classmethod
    def unpack(cls, payload: bytes) -> "Position":
        return cls(payload[_COUNTS.size :].decode(), *_COUNTS.unpack_from(payload))


class Entry(NamedTuple):
    """One write: the revision after it, its packed events, and its producer's position after it.

    The entry that opens a producer's epoch has no events, and repeats the revision before it.
    """

    revision: int
    events: bytes
    position: Position | None = None

    @property
    def cost(self) -> int:
        return _ENTRY_COST + len(self.events)


Record = list[Entry]


def pack_record(record: Record) -> bytes:
    parts = [bytes([_VERSION])]
    for revision, events, position in record:
        parts += _ITEM.pack(_WRITE, _REVISION.size + len(events)), _REVISION.pack(revision), events
        if position is not None:
            parts += pack_position(position)
    return b"".join(parts)


def unpack_record(payload: bytes, what: str) -> Record:
    record: Record = []
    try:
        if payload[0] != _VERSION:
            raise DamagedDataError(f"{what} has version {payload[0]}, which this rankd does not know")
        for kind, body in split_items(payload, 1):
            if kind == _WRITE:
                record.append(Entry(_REVISION.unpack_from(body)[0], body[_REVISION.size :]))
            else:
                record[-1] = record[-1]._replace(position=Position.unpack(body))
    except (IndexError, ValueError, struct.error):
        raise DamagedDataError(f"{what} is malformed") from None
    return record


def pack_position(position: Position) -> tuple[bytes, bytes]:
    body = position.pack()
    return _ITEM.pack(_POSITION, len(body)), body


def split_items(payload: bytes, start: int) -> list[tuple[bytes, bytes]]:
    """The type and the body of each item. Raises ValueError or struct.error on malformed bytes."""
    items = []
    while start < len(payload):
        kind, size = _ITEM.unpack_from(payload, start)
        start += _ITEM.size + size
        if kind not in (_WRITE, _POSITION) or start > len(payload):
            raise ValueError("an item is cut short or of an unknown type")
        items.append((kind, payload[start - size : start]))
    return items
