"""Warning headers (PS3.18 8.4.2) as values. No I/O.

What a warning means is its `kind`, which is fixed where the warning is made or where it arrives from an
upstream. Its text is for people, and decides nothing after that.
"""

import re
from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

# A search has no status for "some matches may be missing", so one gateway tells the next by this header.
INCOMPLETE_HEADER = b"X-Incomplete"

_MAX_CHARACTERS = 1000
_WARNING = re.compile(r"\s*+([0-9]{3})\s++(\S+?):?(?:\s++(.*))?\Z")
# PS3.18 8.3.4.4.1 gives the first wording, and archives have variants of it.
_MORE_RESULTS = re.compile("(additional|more) (results|matches)|results exceed", re.IGNORECASE)
_NOT_QUOTABLE = re.compile(r'[^ -~]|["\\]')
_ADDRESS = re.compile(
    r"""
      \b[a-z][a-z0-9+.-]{1,15}://[^\s"]*                       # a URL
    | \[[0-9a-f:.]{2,45}\](?::\d+)?                            # IPv6
    | (?<![\w:])(?:[0-9a-f]{0,4}:){2,7}[0-9a-f]{1,4}\b
    | (?<![\w.])\d{1,3}(?:\.\d{1,3}){3}(?!\.?\d)(?::\d+)?      # IPv4, but not a longer UID
    | (?<![\w.-])(?:[\w-]{1,63}\.){1,8}[a-z][\w-]{1,62}(?::\d+)?  # a dotted name
    | (?<![\w.-])[a-z][\w-]{0,62}:\d{2,5}\b                    # host:port
    """,
    re.IGNORECASE | re.VERBOSE,
)


class WarningKind(Enum):
    """What a warning says about the reply that carries it."""

    NOTE = auto()  # nothing is missing
    INCOMPLETE = auto()  # something that was asked for may be missing
    MORE_RESULTS = auto()  # a later page has further matches


class ReplyWarning(NamedTuple):
    """One Warning header of a reply. Callers see its text, so that must not name an upstream's address."""

    text: str
    kind: WarningKind = WarningKind.NOTE
    code: str = "299"

    def header(self, agent: str) -> bytes:
        """The header's value, with `agent` as its sender."""
        return f'{self.code} {agent} "{_NOT_QUOTABLE.sub("", self.text[:_MAX_CHARACTERS])}"'.encode()


def incomplete(text: str) -> ReplyWarning:
    """A warning that the reply may lack something that was asked for."""
    return ReplyWarning(text, WarningKind.INCOMPLETE)


def more_results(count: int | str = "") -> ReplyWarning:
    """The warning of PS3.18 8.3.4.4.1 that a search has further pages."""
    number = f"{count} " if count else ""
    return ReplyWarning(
        f"There are {number}additional results that can be requested", WarningKind.MORE_RESULTS
    )


def says_more(text: str) -> bool:
    """Whether a peer's Warning means that there are further results."""
    return bool(_MORE_RESULTS.search(text))


def read_warning(header: bytes, hosts: Iterable[str], kind: WarningKind) -> ReplyWarning:
    """Parse an upstream's Warning, hiding `hosts` and anything else that looks like an address.

    The result is of `kind`, unless its text says that there are further results.
    """
    line = header[:_MAX_CHARACTERS].decode("latin-1")
    found = _WARNING.match(line)
    code, sender, text = (found[1], found[2], found[3] or "") if found else ("299", "", line)
    text = _ADDRESS.sub("[hidden]", text)
    for host in (*hosts, sender):
        if len(host) > 1:
            text = re.sub(rf"(?<![\w.]){re.escape(host)}(?!\w)", "[hidden]", text, flags=re.IGNORECASE)
    text = _NOT_QUOTABLE.sub("", text)
    return ReplyWarning(text, WarningKind.MORE_RESULTS if says_more(text) else kind, code)
