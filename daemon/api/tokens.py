"""Internal: reads bearer tokens. No message here ever quotes one."""

import re
from pathlib import Path

from rankd.core.errors import InvalidInputError

_TOKEN = re.compile(r"[!-~]{1,4096}")  # What an HTTP header can carry.


def check_token(token: str, origin: str) -> str:
    token = token.strip()
    if not _TOKEN.fullmatch(token):
        raise InvalidInputError(f"{origin}: a token is 1 to 4096 ASCII characters without spaces")
    return token


def read_token_file(path: Path) -> list[str]:
    """One token a line, and at least one. Blank lines and lines that start with `#` are skipped."""
    lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    tokens = [
        check_token(line, f"{path}, line {number}")
        for number, line in enumerate(lines, 1)
        if line.strip() and not line.lstrip().startswith("#")
    ]
    if not tokens:
        raise InvalidInputError(f"{path}: the file holds no token")
    return tokens
