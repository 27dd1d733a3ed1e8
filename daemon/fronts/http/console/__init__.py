"""Internal: the console's files. They are served as they are, and use only the public HTTP API."""

from importlib.resources import files
from pathlib import PurePath

HEADERS = {
    # Trusted Types make the browser refuse any text that a script would hand to its HTML parser.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
}

_CONTENT_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}


def load_pages() -> dict[str, tuple[bytes, str]]:
    """Each file's bytes and content type, by its path in a URL. No request ever names a file on the disk."""
    return {
        "/" if file.name == "index.html" else f"/console/{file.name}": (file.read_bytes(), content_type)
        for file in files(__name__).iterdir()
        if (content_type := _CONTENT_TYPES.get(PurePath(file.name).suffix))
    }
