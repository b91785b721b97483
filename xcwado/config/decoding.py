"""Decoding a file's bytes to text, however an editor saved them."""

import codecs
import re

from xcwado.config.errors import Invalid

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Without a mark, the zero bytes of a first ASCII character tell the encoding (YAML 1.2, 5.2).
_ZEROS = (
    (re.compile(rb"\0\0\0[^\0]"), "utf-32-be"),
    (re.compile(rb"[^\0]\0\0\0"), "utf-32-le"),
    (re.compile(rb"\0[^\0]"), "utf-16-be"),
    (re.compile(rb"[^\0]\0"), "utf-16-le"),
)
_LINE_END = re.compile(r"\r\r?\n|\r")  # CR CR LF is a CRLF file that was converted twice
_DOS_END_OF_FILE = "\x1a"


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    return next((encoding for zeros, encoding in _ZEROS if zeros.match(data)), "utf-8")


def _tidy(text: str) -> str:
    # Files joined with `cat` have marks in the middle too.
    return _LINE_END.sub("\n", text.replace("\ufeff", "")).removesuffix(_DOS_END_OF_FILE)


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32 to text with LF line ends. A code page is never guessed."""
    encoding = _encoding(data)
    try:
        return _tidy(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = _tidy(data[: error.start].decode(encoding)).count("\n") + 1
        if encoding == "utf-8":
            cause = "not UTF-8 text (a legacy code page such as Windows-1252, or a binary file)"
        else:
            cause = f"begins as {encoding.upper()} text, but is cut short or goes on in another encoding"
        raise Invalid(f"{cause}; save the file as UTF-8", line) from None


def decode_loosely(data: bytes) -> str:
    """As `decode`, for a file in which only the ASCII parts matter."""
    return _tidy(data.decode(_encoding(data), "replace"))


def secret(data: bytes) -> str:
    """The one line of a password or token file. Raises Invalid, whose message repeats none of it."""
    text = decode(data).strip()
    if not text:
        raise Invalid("the file is empty")
    if "\n" in text:
        raise Invalid("the file has several lines; it must hold the secret alone")
    if not text.isprintable():
        raise Invalid("the file holds a control or invisible character")
    return text
