"""From a path to chunks of whole lines in UTF-8, whatever the compression, encoding and line ends."""

import codecs
import io
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from rankd.core.errors import InvalidInputError
from rankd.storage.formats.options import HIDDEN

# Large enough that Python's share of the work vanishes, small enough that a chunk's copies stay cheap.
BLOCK_BYTES = 8 << 20
MAX_LINE_BYTES = 16 << 20
STDIN = "-"
UTF8, WINDOWS = "UTF-8", "Windows-1252"

_PEEK_BYTES = 4096
_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
_MODULES = {"gzip": "gzip", "bzip2": "bz2", "xz": "lzma"}
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's.
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: UTF8,
}
_UTF8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}")
_NAME_ENCODING = "name the encoding with --encoding"


class RowError(InvalidInputError):
    """A fault at a line, or a row, counted from 1. Whoever knows the file's name adds it."""

    def __init__(self, line: int, fault: str) -> None:
        super().__init__(line, fault)
        self.line, self.fault = int(line), fault


class Chunk(NamedTuple):
    """Whole lines of valid UTF-8, each ended by a line feed, and the number of the first."""

    text: bytes
    line: int


class Opened(NamedTuple):
    """A file's bytes after decompression, with the first of them to look at."""

    stream: BinaryIO
    head: bytes
    compression: str | None


def shown(value: object) -> str:
    """A value from a file, fit for a one-line message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def label(path: str) -> str:
    return "standard input" if path == STDIN else path


def expand(paths: Sequence[str]) -> list[str]:
    """The paths, with each folder replaced by its data files in natural order: part-2 before part-10."""
    if list(paths).count(STDIN) > 1:
        raise InvalidInputError("standard input can be read only once")
    files = []
    for path in map(os.fspath, paths):
        if path == STDIN or not os.path.isdir(path):
            files.append(path)
            continue
        names = [name for name in os.listdir(path) if not name.startswith(HIDDEN)]
        names.sort(key=lambda name: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name))
        files += expand([os.path.join(path, name) for name in names])
    return files


@contextmanager
def open_bytes(path: str) -> Iterator[Opened]:
    """Compression is known by the content, so pipes and misnamed files work too."""
    with ExitStack() as stack:
        stream = sys.stdin.buffer if path == STDIN else stack.enter_context(open(path, "rb"))
        stream, head = _peek(stream)
        compression = next((name for name, magic in _COMPRESSIONS.items() if re.match(magic, head)), None)
        if compression:
            stream, head = _peek(io.BufferedReader(_Decompressed(stream, compression)))
        yield Opened(stream, head, compression)


def _peek(stream: BinaryIO) -> tuple[BinaryIO, bytes]:
    head = stream.read(_PEEK_BYTES)
    if not stream.seekable():
        return io.BufferedReader(_Replayed(head, stream)), head
    stream.seek(-len(head), os.SEEK_CUR)
    return stream, head


class _Replayed(io.RawIOBase):
    """A pipe, with the bytes already taken from it put back."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or self._rest.readinto(buffer)  # type: ignore[attr-defined]


class _Decompressed(io.RawIOBase):
    def __init__(self, packed: BinaryIO, compression: str) -> None:
        self._compression = compression
        if compression == "zstd":
            import pyarrow as pa

            self._stream = pa.CompressedInputStream(packed, "zstd")
        else:
            self._stream = import_module(_MODULES[compression]).open(packed)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            return int(self._stream.readinto(buffer))
        except MemoryError:
            raise
        except Exception as error:  # Each library has error types of its own.
            raise InvalidInputError(
                f"the {self._compression} data is cut short or damaged: {error}"
            ) from None


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that the zero bytes of UTF-16 give away."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) // 8:
        for encoding in ("UTF-16-LE", "UTF-16-BE"):
            text = head[: len(head) & ~1].decode(encoding, "replace")
            if re.search("[\t ,;|]", text) and not re.search("[\0-\x08\x0e-\x19]", text):
                return encoding
    return None


class Text:
    """A stream as `Chunk`s.

    With no `encoding`, the first byte beyond ASCII decides between UTF-8 and Windows-1252, however deep it
    lies, and a file that then turns to the other is refused. `limit` ends the stream after that many bytes.
    """

    def __init__(self, stream: BinaryIO, encoding: str | None, limit: int | None = None) -> None:
        self.encoding = encoding
        self._stream, self._left, self._line = stream, limit, 1
        self._guessing = encoding is None
        wide = encoding is not None and codecs.lookup(encoding).name != "utf-8"
        self._decoder = codecs.getincrementaldecoder(encoding)("rankd-mark") if encoding and wide else None

    def __iter__(self) -> Iterator[Chunk]:
        rest = b""
        while data := self._read():
            # A carriage return at the very end may be half of a pair.
            end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
            if end:
                yield self._chunk(b"".join((rest, memoryview(data)[:end])))
                rest = data[end:]
            elif len(rest := rest + data) > MAX_LINE_BYTES:
                raise RowError(self._line, f"is over {MAX_LINE_BYTES >> 20} MiB long: not a list of edges")
        if rest := rest.removesuffix(b"\x1a"):  # DOS ends a file with Ctrl-Z.
            yield self._chunk(rest + b"\n")

    def _read(self) -> bytes:
        while True:
            data = self._stream.read(BLOCK_BYTES if self._left is None else min(BLOCK_BYTES, self._left))
            if self._left is not None:
                self._left -= len(data)
            if self._decoder is None:
                return data
            try:
                text = self._decoder.decode(data, final=not data)
            except UnicodeError as error:
                raise InvalidInputError(f"is not {self.encoding}: {error}; {_NAME_ENCODING}") from None
            if text or not data:
                return text.encode("utf-8", "surrogatepass")

    def _chunk(self, text: bytes) -> Chunk:
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if (zero := text.find(b"\0")) >= 0:
            fault = "holds a zero byte, so this is not text. Unpack an archive, save a workbook as CSV, or"
            raise self._error(text, zero, f"{fault} {_NAME_ENCODING}")
        if not text.isascii():
            # Files joined end to end keep their byte-order marks.
            text = self._as_utf8(text.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n"))
        chunk = Chunk(text, self._line)
        self._line += count_lines(text)
        return chunk

    def _as_utf8(self, text: bytes) -> bytes:
        if text.isascii():
            return text
        if not (self._guessing and self.encoding == WINDOWS):
            try:
                text.decode()
            except UnicodeDecodeError as error:
                if self.encoding is not None or not text[: error.start].isascii():
                    fault = f"is not valid {self.encoding or UTF8}; {_NAME_ENCODING}"
                    raise self._error(text, error.start, fault) from None
            else:
                self.encoding = self.encoding or UTF8
                return text
        self.encoding = WINDOWS
        if letter := _UTF8_LETTER.search(text):
            fault = f"looks like {UTF8} in a file that otherwise is not; {_NAME_ENCODING}"
            raise self._error(text, letter.start(), fault)
        try:
            return text.decode(WINDOWS).encode()
        except UnicodeDecodeError as error:
            raise self._error(
                text, error.start, f"is neither {UTF8} nor {WINDOWS}; {_NAME_ENCODING}"
            ) from None

    def _error(self, text: bytes, position: int, fault: str) -> RowError:
        return RowError(self._line + text.count(b"\n", 0, position), fault)


def count_lines(text: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


# Undecodable bytes become a lone surrogate, which `_as_utf8` then refuses with its line number.
codecs.register_error("rankd-mark", lambda error: ("\ud800", error.end))
