"""How a blocking producer of pieces says what memory it needs, without waiting for it in its thread."""

_MOST_BUDGETS = 4

TOO_LARGE = f"it would take over {_MOST_BUDGETS} times the memory of the source's limit, decoding_bytes"


class MemoryClaim(bytes):
    """An empty piece: from here to the next Claim, the producer holds up to `size` bytes.

    Whoever draws the pieces waits for that much of the budget before it draws another. A producer claims more
    only when it holds nothing. To any other consumer, a Claim is just an empty piece.

    While it holds memory, a producer reads a file only under a Claim that is `reading`, which it repeats for
    each piece. If the disk hangs, the memory goes to others, and the next Claim waits for it again.
    """

    size: int
    reading: bool

    def __new__(cls, size: int, *, reading: bool = False) -> "MemoryClaim":
        claim = super().__new__(cls)
        claim.size, claim.reading = size, reading
        return claim


def is_too_large(size: int, decoding_bytes: int) -> bool:
    """Whether a Claim is refused. One that is only somewhat over the budget runs alone."""
    return size > _MOST_BUDGETS * decoding_bytes
