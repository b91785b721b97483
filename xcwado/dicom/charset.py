"""Decoding text in any Specific Character Set (PS3.5 6.1).

pydicom is not used here, though the tests compare with it. On a misspelt term or a bad byte it warns and
logs, quoting the instance, and importing it would add up to 40 MB to every worker.
"""

import codecs
import re

# Unlike U+FFFD, this keeps two undecodable identifiers apart.
_ERRORS = "backslashreplace"


def _codec(name: str) -> str:
    """The canonical name of a codec. The look-up also loads it, so no transfer has to wait for that."""
    return codecs.lookup(name).name


def _key(term: str) -> str:
    """Normalise a defined term, so that its common misspellings give the same key."""
    return re.sub(r"[^A-Z0-9]", "", term.upper()).replace("ISO2022", "ISO")


_LATIN_1 = _codec("latin-1")
_KANJI = _codec("iso2022_jp_2")
_KANJI_ESCAPES = (b"\x1b$B", b"\x1b$(D")
_G0_ESCAPES = (b"\x1b(B", b"\x1b(J", *_KANJI_ESCAPES)

# ISO 2022 has two sets in use at a time: G0 for the bytes below 0x80, and G1 for the rest. These are the
# sets that can be G1 (PS3.3 C.12.1.1.2): registration number, escape sequence, and a codec that reads
# ASCII too.
_G1_SETS = (
    (13, b")I", "shift_jis"),
    (58, b"$)A", "gb2312"),
    (100, b"-A", "iso8859-1"),
    (101, b"-B", "iso8859-2"),
    (109, b"-C", "iso8859-3"),
    (110, b"-D", "iso8859-4"),
    (126, b"-F", "iso8859-7"),
    (127, b"-G", "iso8859-6"),
    (138, b"-H", "iso8859-8"),
    (144, b"-L", "iso8859-5"),
    (148, b"-M", "iso8859-9"),
    (149, b"$)C", "euc_kr"),
    (166, b"-T", "tis-620"),
    (203, b"-b", "iso8859-15"),
)
_G1_ESCAPES = {b"\x1b" + escape: _codec(name) for _, escape, name in _G1_SETS}
_STAND_ALONE = {_codec(name) for name in ("utf-8", "gbk", "gb18030")}
_TERMS = {f"ISOIR{number}": _codec(name) for number, _, name in _G1_SETS}
_TERMS |= {"ISOIR192": _codec("utf-8"), "ISOGBK": _codec("gbk"), "ISO58": _codec("gb2312")}
# Some writers put "UTF-8" or "ISO-8859-5".
_TERMS |= {_key(codec): codec for codec in (*_TERMS.values(), *_STAND_ALONE)}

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
