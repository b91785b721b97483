"""Escaping of untrusted text: for XML, for logs and terminals, and for HL7 v2 fields."""

import re

_SPECIAL = re.compile('[&<>"\x00-\x1f\ud800-\udfff\ufffe\uffff]')
# A parser would change bare white space. The other control characters cannot be written in XML 1.0 at all.
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}


def escaped(text: str) -> str:
    """Escape text for XML content or a double-quoted attribute. What XML cannot hold becomes U+FFFD."""
    return _SPECIAL.sub(lambda found: _ESCAPES.get(found[0], "\ufffd"), text)


def printable(text: str, limit: int = 1000) -> str:
    """Escape whatever could break a line or drive a terminal, and cut the result to `limit` characters."""
    if not text.isprintable():
        text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[: limit + 1])
    return text if len(text) <= limit else text[: limit - 3] + "..."


# For `str.translate`: the escape sequences of the HL7 v2 delimiters.
HL7_ESCAPES = str.maketrans({"\\": "\\E\\", "^": "\\S\\", "&": "\\T\\", "~": "\\R\\", "|": "\\F\\"})
_HL7_CHARACTERS = {escape: chr(character) for character, escape in HL7_ESCAPES.items()}
_HL7_ESCAPE = re.compile(r"\\[ESTRF]\\")


def hl7_unescaped(text: str) -> str:
    """Undo `HL7_ESCAPES` in one component of an HL7 v2 field."""
    return _HL7_ESCAPE.sub(lambda found: _HL7_CHARACTERS[found[0]], text)
