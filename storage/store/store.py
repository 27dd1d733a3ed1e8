"""Internal: the LMDB store: a checkpoint, and the log of the changes since. See docs/storage.md."""

import errno
import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import lmdb

from rankd.core.errors import DamagedDataError, StorageError
from rankd.storage.disk.atomic import sync_folder
from rankd.storage.disk.layout import DATA_FILE, NEXT_DATA_FILE
from rankd.storage.store import chunks, failpoints
from rankd.storage.store.blocks import BlockKey, Contents, Head, Image, decode_blocks, describe, encode_block
from rankd.storage.store.chunks import Transaction, get_value, put_value
from rankd.storage.store.folder import lock_folder, mark_used, was_used

FORMAT = 1

_FORMAT_KEY, _HEAD_KEY, _LOG_PREFIX, _TIP_KEY, _BLOCKS_DB = b"format", b"head", b"log", b"tip", b"blocks"
_NUMBER = struct.Struct(">Q")
_TIP = struct.Struct("<QQ")  # The last revision, and the LMDB transaction that wrote this.
_BULK_BYTES = 32 << 20  # LMDB keeps a transaction's pages in memory, so a new file is written in several.
# Each commit lands on other pages, which stay resident with their neighbours until the file is unmapped.
_COMMITS_PER_MAP = 64
_LARGE_RECORD_BYTES = 1 << 20
_RECORD_COST = 256  # Reading a record costs about as much as replaying this many bytes of steps.


class Record(NamedTuple):
    """The packed steps of the writes that shared a commit, which made the revisions `first` to `last`."""

    first: int
    last: int
    steps: bytes


class Store:
    """For one thread at a time. A write that raises has changed nothing, and a later one may succeed."""

    def __init__(self, folder: Path, create: bool = True) -> None:
        self.folder = folder
        self.log_cost = 0  # Of replaying the log, in bytes of steps.
        self._path = folder / DATA_FILE
        self._lock = lock_folder(folder, create)
        self._environment: lmdb.Environment | None = None
        self._transaction = 0  # The id of the last one that is known to have committed.
        self._in_doubt = False
        self._file: os.stat_result | None = None  # The one that was last read or swapped in.
        with suppress(OSError):
            (folder / NEXT_DATA_FILE).unlink()

    def close(self) -> None:
        self._unmap()
        os.close(self._lock)

    @property
    def exists(self) -> bool:
        return self._path.exists()

    @property
    def is_lost(self) -> bool:
        """Whether the folder has held a store, and holds none now."""
        return not self.exists and was_used(self._lock)

    def check_in_place(self) -> None:
        """LMDB would go on committing to a file that has been removed or replaced."""
        with suppress(OSError):
            if self._file is not None and os.path.samestat(self._file, self._path.stat()):
                return
        raise StorageError(
            f"{self._path} was removed or replaced while in use; "
            "while the daemon runs, a snapshot saves the graph and a recompute writes the file anew"
        )

    @property
    def size(self) -> int:
        """In bytes. Any thread may ask."""
        try:
            return self._path.stat().st_size
        except OSError:
            return 0

    def read(self) -> tuple[Image, list[Record]]:
        """The checkpoint, and the records that follow it."""
        self._unmap()
        try:
            with self.blamed_for_damage():
                chunks.check_file(self._path)
            with chunks.open_file(self._path) as environment:
                self._check_format(environment)
                self._file = self._path.stat()
                mark_used(self._lock)
                with self.blamed_for_damage():
                    return self._read_contents(environment)
        except (OSError, lmdb.Error) as error:
            raise StorageError(f"cannot read the store in {self.folder}: {_reason(error)}") from None

    @contextmanager
    def blamed_for_damage(self) -> Iterator[None]:
        try:
            yield
        except DamagedDataError as error:
            raise DamagedDataError(
                f"the store in {self.folder} is damaged: {error}; restore a snapshot into a new folder"
            ) from None

    def append(self, record: Record) -> None:
        with self._writing(record.last) as txn:
            put_value(txn, _log_key(record.first), _NUMBER.pack(record.last) + record.steps)
            failpoints.reach("commit.before")
        self.log_cost += _RECORD_COST + len(record.steps)
        if self._transaction % _COMMITS_PER_MAP == 0 or len(record.steps) > _LARGE_RECORD_BYTES:
            self._unmap()

    def withdraw(self, revision: int) -> None:
        """Take back the records after `revision`, which must be where one ends."""
        with self._writing(revision) as txn:
            chunks.delete_from(txn, _log_key(revision + 1), _LOG_PREFIX)

    def checkpoint(self, contents: Contents, dirty: Iterable[BlockKey]) -> None:
        """Write the blocks that differ from the last checkpoint's and empty the log, in one transaction."""
        with self._writing(contents.head.revision) as txn:
            blocks = self._map().open_db(_BLOCKS_DB, txn, create=False)
            for key in dirty:
                chunks.replace_value(txn, _block_key(key), encode_block(contents, key), blocks)
            put_value(txn, _HEAD_KEY, contents.head.pack())
            chunks.delete_from(txn, _LOG_PREFIX, _LOG_PREFIX)
            failpoints.reach("checkpoint.before")
        self.log_cost = 0
        self._unmap()

    def seal(self, revision: int) -> None:
        """Commit nothing new. LMDB falls back on its previous commit in silence if the last one's number is
        damaged, and after this the two hold the same graph."""
        with self._writing(revision):
            pass

    def replace(self, contents: Contents, purpose: str) -> None:
        """Swap in a new file that holds `contents` alone. `purpose` names the failure points."""
        self._refuse_if_in_doubt()
        fresh = self.folder / NEXT_DATA_FILE
        try:
            failpoints.reach(f"{purpose}.before")
            fresh.unlink(missing_ok=True)
            transaction = _write_file(fresh, contents)
            failpoints.reach(f"{purpose}.written")
            self._unmap()
            os.replace(fresh, self._path)
            self._in_doubt = True
            self._file = self._path.stat()
            sync_folder(self.folder)
            mark_used(self._lock)
            failpoints.reach(f"{purpose}.after")
            self._in_doubt = False
        except (OSError, lmdb.Error) as error:
            self._refuse_if_in_doubt()
            raise self._write_error(error) from None
        finally:
            with suppress(OSError):
                fresh.unlink()
        self._transaction, self.log_cost = transaction, 0

    def _check_format(self, environment: lmdb.Environment) -> None:
        with environment.begin() as txn:
            version = txn.get(_FORMAT_KEY, b"").removeprefix(b"rankd ")
        if version.isdigit() and len(version) < 10 and int(version) > FORMAT:
            raise DamagedDataError(
                f"the store in {self.folder} has format {int(version)}, "
                f"newer than this rankd's {FORMAT}: upgrade"
            )
        if version != b"%d" % FORMAT:
            raise DamagedDataError(f"{self._path} is damaged or is not a rankd store: it names no format")

    def _read_contents(self, environment: lmdb.Environment) -> tuple[Image, list[Record]]:
        try:
            blocks = environment.open_db(_BLOCKS_DB, create=False)
            with environment.begin() as txn:
                head = Head.unpack(get_value(txn, _HEAD_KEY, "the head"))
                revision, transaction = _TIP.unpack(get_value(txn, _TIP_KEY, "the log's tip"))
                if transaction != environment.info()["last_txnid"]:
                    raise DamagedDataError("LMDB's last commit is not the one that the log's tip names")
                image = decode_blocks(
                    head, lambda key: get_value(txn, _block_key(key), describe(key), blocks)
                )
                records = list(_read_log(txn, head.revision, revision))
        except (lmdb.Error, struct.error) as error:
            raise DamagedDataError(str(error)) from None
        self._transaction = transaction
        self.log_cost = sum(_RECORD_COST + len(record.steps) for record in records)
        return image, records

    @contextmanager
    def _writing(self, revision: int) -> Iterator["Transaction[bytes]"]:
        """A durable transaction, after which the store is at `revision`."""
        self.check_in_place()
        try:
            with self._map().begin(write=True) as txn:
                yield txn
                put_value(txn, _TIP_KEY, _TIP.pack(revision, self._transaction + 1))
        except (OSError, lmdb.Error) as error:
            self._unmap()
            with suppress(OSError, lmdb.Error):
                self._give_back_room()
            raise self._write_error(error) from None
        self._transaction += 1

    def _map(self) -> lmdb.Environment:
        if self._environment is not None:
            return self._environment
        self._refuse_if_in_doubt()
        environment = chunks.open_file(self._path)
        if environment.info()["last_txnid"] != self._transaction:
            environment.close()
            self._in_doubt = True
            self._refuse_if_in_doubt()
        self._environment = environment
        return environment

    def _unmap(self) -> None:
        """Until it closes, LMDB keeps the pages that it has read, and a buffer for each that it wrote."""
        if self._environment is not None:
            self._environment.close()
            self._environment = None

    def _give_back_room(self) -> None:
        """A transaction that fills the disk leaves its pages past the end of the data."""
        environment = self._map()
        used = (environment.info()["last_pgno"] + 1) * environment.stat()["psize"]
        if self.size > used:
            os.truncate(self._path, used)

    def _refuse_if_in_doubt(self) -> None:
        if self._in_doubt:
            raise StorageError(
                f"a write to the store in {self.folder} failed and may have taken effect: restart to find out"
            )

    def _write_error(self, error: Exception) -> StorageError:
        return StorageError(
            f"cannot write to the store in {self.folder}: {_reason(error)}; nothing was changed"
        )


def _write_file(path: Path, contents: Contents) -> int:
    """Returns the id of its last transaction."""
    with chunks.open_file(path, sync=False) as environment:
        blocks = environment.open_db(_BLOCKS_DB)
        keys = iter(sorted(contents.head.block_keys(), key=_block_key))  # In order, LMDB fills its pages.
        written = _BULK_BYTES
        while written >= _BULK_BYTES:
            with environment.begin(write=True) as txn:
                written = 0
                while written < _BULK_BYTES and (key := next(keys, None)):
                    payload = encode_block(contents, key)
                    put_value(txn, _block_key(key), payload, blocks)
                    written += len(payload)
        for _ in range(2):  # As in `Store.seal`.
            with environment.begin(write=True) as txn:
                transaction = txn.id()
                txn.put(_FORMAT_KEY, b"rankd %d" % FORMAT)
                put_value(txn, _HEAD_KEY, contents.head.pack())
                put_value(txn, _TIP_KEY, _TIP.pack(contents.head.revision, transaction))
        environment.sync(True)
    return transaction


def _read_log(txn: "Transaction[bytes]", revision: int, tip: int) -> Iterator[Record]:
    while revision != tip:
        first = revision + 1
        payload = get_value(txn, _log_key(first), f"the record of revision {first}")
        (revision,) = _NUMBER.unpack_from(payload)
        if not first <= revision <= tip:
            raise DamagedDataError(f"the record of revision {first} ends at revision {revision}")
        yield Record(first, revision, payload[_NUMBER.size :])


def _log_key(revision: int) -> bytes:
    return _LOG_PREFIX + _NUMBER.pack(revision)


def _block_key(key: BlockKey) -> bytes:
    section, number = key
    return section[0].encode() + number.to_bytes(4, "big")


def _reason(error: Exception) -> str:
    code = getattr(error, "code", 0)
    if code == errno.EIO:  # Which is also how LMDB reports a write that was cut short.
        return "the disk is full or failing"
    if code > 0:
        return os.strerror(code)
    return getattr(error, "strerror", None) or str(error)
