"""Giving freed memory back to the system. Left alone, glibc keeps all that the busiest moment needed."""

import ctypes
import gc

QUIET_SECONDS = 5  # not sooner, since the next transfer pays a page fault for each page that was returned

_M_ARENA_MAX = -8
_trim, _set_option = (getattr(ctypes.CDLL(None), name, None) for name in ("malloc_trim", "mallopt"))


def share_one_heap() -> None:
    """Make all threads use one malloc arena. Call it before any thread starts.

    Otherwise each thread gets an arena of its own, whose end `release` cannot give back.
    """
    if _set_option is not None:
        _set_option(_M_ARENA_MAX, 1)


def release(after_work: bool) -> None:
    """Return freed memory to the system. With `after_work`, collect garbage first."""
    if after_work:  # broken connections leave cycles; looking for them takes some milliseconds
        gc.collect()
    if _trim is not None:
        _trim(ctypes.c_size_t(0))
