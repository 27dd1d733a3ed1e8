"""Gives freed memory back to the system."""

import ctypes

# glibc keeps what a solve or an import has freed for later use. Other C libraries have no such call.
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def give_back_memory() -> None:
    if _malloc_trim is not None:
        _malloc_trim(ctypes.c_size_t(0))
