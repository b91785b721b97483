"""Whether the time and memory that a parser takes are in proportion to its input.

Time is this thread's CPU time, so other work on the machine adds little to it. Counting bytecodes would be
exact, but would not see inside a regular expression or expat, where most quadratic costs lie.
"""

import gc
import signal
import time
import tracemalloc
from contextlib import contextmanager

from tests.fuzz.target import Finding, expect
from xcwado.config.settings import MIB

SPARE_SECONDS, SECONDS_PER_BYTE = 3, 50e-6
SPARE_BYTES, BYTES_PER_BYTE = 32 * MIB, 300
SEGMENT = 1400  # the size of the chunks of a slow sender

# Ten times the size costs 10 times as much if the cost is linear, and 100 times if it is quadratic.
_MOST_GROWTH = 30
_SUSPECT_GROWTH = 15
_LEAST_STEEPENING = 1.2  # the last third of an input costs 5/3 of the middle one, if the cost is quadratic
_NOTICEABLE_SECONDS = 0.02
_SMALLEST = 60


@contextmanager
def time_limit(size):
    """Ends a parser that would never return, too."""
    allowed = SPARE_SECONDS + SECONDS_PER_BYTE * size
    fault, late = f"{size:,} bytes took over {allowed:.1f} s", False

    def expired(*_):
        nonlocal late
        late = True
        raise Finding(fault)

    before = signal.signal(signal.SIGPROF, expired)
    signal.setitimer(signal.ITIMER_PROF, allowed, 0.1)  # again and again, in case the parser catches it
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    expect(not late, fault)  # the parser caught it, and returned


def _chunks(data, segmented):
    return [data[at : at + SEGMENT] for at in range(0, len(data) or 1, SEGMENT)] if segmented else [data]


def seconds(target, data, segmented):
    chunks = _chunks(data, segmented)
    gc.disable()  # a collection costs in proportion to all that the process holds
    try:
        with time_limit(len(data)):
            start = time.thread_time()
            target.outcome(chunks)
            return time.thread_time() - start
    finally:
        gc.enable()


def check_memory(target, data):
    """Counts what Python, expat and numpy allocate, but not what a codec does."""
    tracemalloc.start()
    try:
        target.outcome([data])
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    if peak > SPARE_BYTES + BYTES_PER_BYTE * len(data):
        raise Finding(f"{len(data):,} bytes took {peak:,} bytes of memory")


def check_growth(target, amplification, segmented=False, largest=None):
    """Makes the input ten times as large until its cost is noticeable, and compares the last two costs."""
    largest = min(target.largest, largest or target.largest)
    sizes = [size for power in (4, 3, 2, 1, 0) if (size := largest // 10**power) >= _SMALLEST]
    data = amplification.at(sizes[0])
    cost = seconds(target, data, segmented)
    for size in sizes[1:]:
        before, data = cost, amplification.at(size)
        cost = seconds(target, data, segmented)
        if cost > _NOTICEABLE_SECONDS:
            if cost > _MOST_GROWTH * before:
                _confirm_growth(target, amplification, size, segmented)
            if cost < _SUSPECT_GROWTH * before or cost > 10 * _NOTICEABLE_SECONDS:
                break
    check_memory(target, data)


def _confirm_growth(target, amplification, size, segmented):
    """Noise only adds time, so the least of several tries counts.

    Sizes in between tell a curve from a step, as where only the larger input gets past some check, and from
    a straight line that begins late.
    """
    inputs = [amplification.at(each) for each in (size // 10, size // 3, 2 * size // 3, size)]
    least = [float("inf")] * 4
    for _ in range(4):
        least = [min(old, seconds(target, data, segmented)) for old, data in zip(least, inputs, strict=True)]
        small, third, two_thirds, large = least
        if large < max(_MOST_GROWTH * small, 5 * third, _NOTICEABLE_SECONDS) or third < 5 * small:
            return
    if large - two_thirds < _LEAST_STEEPENING * (two_thirds - third):
        return
    raise Finding(
        f"{len(inputs[0]):,} bytes took {small:.4f} s, and {len(inputs[3]):,} took {large:.4f} s"
        + f", in chunks of {SEGMENT:,} bytes" * segmented
    )
