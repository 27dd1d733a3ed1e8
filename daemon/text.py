"""Internal: makes users' text safe in messages and logs. Imports nothing."""


def one_line(text: str) -> str:
    """`text` with line breaks, escape codes and all else that a terminal could act on spelled out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
