"""How a blocking producer of pieces says what memory it needs, without waiting for it in its thread."""


class Claim(bytes):
    """An empty piece: from here to the next Claim, the producer holds up to `size` bytes.

    Whoever draws the pieces waits for that much of the budget before it draws another. A producer claims more
    only when it holds nothing. To any other consumer, a Claim is just an empty piece.
    """

    size: int

    def __new__(cls, size: int) -> "Claim":
        claim = super().__new__(cls)
        claim.size = size
        return claim


TOO_LARGE = "it would take more memory than the source's limit, decoding_bytes"
