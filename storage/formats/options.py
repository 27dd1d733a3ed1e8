"""The flags that settle the reader's guesses. Imports nothing heavy."""

import codecs
from dataclasses import dataclass
from enum import StrEnum

from rankd.core.errors import InvalidInputError

BLANKS = " "  # As a separator: any run of spaces and tabs.
HIDDEN = (".", "_")  # In a folder, a name that starts so is not read.
SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": BLANKS}
_SEPARATOR_NAMES = {**SEPARATORS, "\\t": "\t", "whitespace": BLANKS}


class Duplicates(StrEnum):
    last = "last"
    sum = "sum"


class Decimal(StrEnum):
    point = "point"
    comma = "comma"


@dataclass(frozen=True)
class ReadOptions:
    """How to read edge files. None leaves it to the file. A column is a name, or a number from 1."""

    source: str | None = None
    target: str | None = None
    weight: str | None = None
    unweighted: bool = False
    undirected: bool | None = None
    duplicates: Duplicates = Duplicates.last
    vertex_weights: str | None = None
    header: bool | None = None
    skip: int | None = None
    separator: str | None = None
    encoding: str | None = None
    comments: str | None = None
    quotes: bool = True
    decimal: Decimal | None = None

    def __post_init__(self) -> None:
        if self.unweighted and self.weight is not None:
            raise InvalidInputError("--weight and --unweighted exclude each other")
        if self.duplicates not in tuple(Duplicates):
            raise InvalidInputError(f"duplicates: must be 'last' or 'sum', not {self.duplicates!r}")
        if self.skip is not None and self.skip < 0:
            raise InvalidInputError(f"--skip: must be 0 or more, not {self.skip}")
        if (mark := self.separator_mark) is not None and not (mark in "\t" + BLANKS or _is_mark(mark)):
            raise InvalidInputError(
                f"--separator: must be {', '.join(SEPARATORS)} or one punctuation mark, not {mark!r}"
            )
        if self.separator == "":
            raise InvalidInputError("--separator: must not be empty")
        if not all(map(_is_mark, self.comment_marks or "")):
            raise InvalidInputError(f"--comments: must be punctuation marks or none, not {self.comments!r}")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                raise InvalidInputError(f"--encoding: {self.encoding!r} is not a known encoding") from None

    @property
    def separator_mark(self) -> str | None:
        return (
            None if self.separator is None else _SEPARATOR_NAMES.get(self.separator.lower(), self.separator)
        )

    @property
    def comment_marks(self) -> str | None:
        return "" if self.comments == "none" else self.comments

    @property
    def numbers_both_ends(self) -> bool:
        """Whether both ends are given by number, so that a row may have any number of other cells."""
        return all(column is not None and column.isdecimal() for column in (self.source, self.target))


def _is_mark(text: str) -> bool:
    return len(text) == 1 and "!" <= text <= "~" and not text.isalnum() and text != '"'
