"""Making text from outside safe to show."""


def printable(text: str, limit: int = 1000) -> str:
    """Escape whatever could break a line or drive a terminal, and cut the result to `limit` characters."""
    if not text.isprintable():
        text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[: limit + 1])
    return text if len(text) <= limit else text[: limit - 3] + "..."
