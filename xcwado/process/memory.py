"""Giving freed memory back to the system. Left alone, glibc keeps all that the busiest moment needed."""

import ctypes
import gc

QUIET_SECONDS = 5  # not sooner, since the next transfer pays a page fault for each page that was returned

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def release(after_work: bool) -> None:
    if after_work:  # broken connections leave cycles; looking for them takes some milliseconds
        gc.collect()
    if _trim is not None:
        _trim(ctypes.c_size_t(0))
