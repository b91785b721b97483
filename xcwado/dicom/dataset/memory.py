"""How a generator in a worker thread asks for memory, without blocking that thread to wait for it."""

_MOST_BUDGETS = 4

TOO_LARGE = f"it would take over {_MOST_BUDGETS} times the memory of the source's limit, decoding_bytes"


class MemoryClaim(bytes):
    """An empty piece of output which says that, until the next claim, its producer holds up to `size` bytes.

    The consumer waits for that much of the memory budget before it takes another piece. A consumer with no
    budget sees only an empty piece. A producer claims more only when it holds nothing.

    While it holds memory, a producer reads a file only under a claim that is `reading`, which it repeats for
    each piece. If the disk hangs, the memory goes to others, and the next claim waits for it again.
    """

    size: int
    reading: bool

    def __new__(cls, size: int, *, reading: bool = False) -> "MemoryClaim":
        claim = super().__new__(cls)
        claim.size, claim.reading = size, reading
        return claim


def is_too_large(size: int, decoding_bytes: int) -> bool:
    """Whether a claim of `size` is refused. One that is only somewhat over the budget runs alone."""
    return size > _MOST_BUDGETS * decoding_bytes
