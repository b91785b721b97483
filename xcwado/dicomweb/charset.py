"""Text in any Specific Character Set (PS3.5 6.1).

The tables are pydicom's, but its decoding functions are not called. On a misspelt term or a bad byte they
warn and log, quoting the instance, and only process-wide settings would silence them.
"""

import codecs
import re

from pydicom.charset import CODES_TO_ENCODINGS, STAND_ALONE_ENCODINGS, python_encoding

# Unlike U+FFFD, this keeps two undecodable identifiers apart.
_ERRORS = "backslashreplace"


def _codec(name: str) -> str:
    """The usual name of a codec. Asking loads it, which should not be left to the middle of a transfer."""
    return codecs.lookup(name).name


def _key(term: str) -> str:
    """What the common misspellings of a defined term share with it."""
    return re.sub(r"[^A-Z0-9]", "", term.upper()).replace("ISO2022", "ISO")


_LATIN_1 = _codec("latin-1")
_LATIN_9 = _codec("iso8859-15")  # in PS3.3 C.12.1.1.2, but not in pydicom 3.0
_KANJI = _codec("iso2022_jp_2")
_KANJI_ESCAPES = (b"\x1b$B", b"\x1b$(D")
_STAND_ALONE = {_codec(python_encoding[term]) for term in STAND_ALONE_ENCODINGS}

# ISO 2022 has two sets in use at a time: G0 for the bytes below 0x80, and G1 for the rest. These are the
# terms and the escape sequences that choose G1. Each of their codecs reads ASCII too.
_TERMS = {
    _key(term): _codec(name)
    for term, name in {**python_encoding, "ISO_IR 203": _LATIN_9}.items()
    if _key(term) not in ("", "ISOIR6", "ISOIR87", "ISOIR159")
}
_TERMS |= {_key(codec): codec for codec in _TERMS.values()}  # some writers put "UTF-8" or "ISO-8859-5"
_G0_ESCAPES = (b"\x1b(B", b"\x1b(J", *_KANJI_ESCAPES)
_G1_ESCAPES = {
    escape: _codec(name)
    for escape, name in {**CODES_TO_ENCODINGS, b"\x1b-b": _LATIN_9}.items()
    if escape not in _G0_ESCAPES
}

_ESCAPE = re.compile(b"(%b)" % b"|".join(map(re.escape, (*_G0_ESCAPES, *_G1_ESCAPES))))
_HALVES = re.compile(rb"[\x21-\x7e]+|[^\x21-\x7e]+")
_DELIMITER = re.compile(rb"[\t\n\f\r\\]")
_NAME_DELIMITER = re.compile(rb"[\t\n\f\r\\^=]")


def decode(value: bytes, character_set: bytes, *, is_name: bool = False) -> str:
    """The text of `value`, given the bytes of (0008,0005). Never raises, warns or logs."""
    declared = [_TERMS.get(_key(term)) for term in character_set.decode("latin-1").split("\\")]
    initial = declared[0]
    # Writers leave out the escape sequence when they declare only one extension. With none declared,
    # Latin-1 is the likeliest, and loses no byte.
    g1 = next(filter(None, declared), _LATIN_1)
    if g1 in _STAND_ALONE and (initial or b"\x1b" not in value):
        return value.decode(g1, _ERRORS)

    delimiter = _NAME_DELIMITER if is_name else _DELIMITER
    kanji = b""
    text = []
    for piece in _ESCAPE.split(value):
        if piece in _G1_ESCAPES:
            g1 = _G1_ESCAPES[piece]
        elif piece in _G0_ESCAPES:
            kanji = piece if piece in _KANJI_ESCAPES else b""
        elif kanji:  # no delimiters here: half of a character may look like one
            for run in _HALVES.findall(piece):
                in_g0 = 0x21 <= run[0] <= 0x7E
                text.append((kanji + run).decode(_KANJI, _ERRORS) if in_g0 else run.decode(g1, _ERRORS))
        elif initial and g1 != initial and (found := delimiter.search(piece)):
            # A delimiter brings back the first character set (PS3.5 6.1.2.5.3).
            text.append(piece[: found.start()].decode(g1, _ERRORS))
            g1 = initial
            text.append(piece[found.start() :].decode(g1, _ERRORS))
        else:
            text.append(piece.decode(g1, _ERRORS))
    return "".join(text)
