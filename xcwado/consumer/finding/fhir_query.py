"""The query of ITI-67, and what a Bundle's links show of the query that the server ran. No I/O.

A FHIR server may drop a parameter that it lacks, so a client must ask it not to, and check the self link.
"""

import re
from typing import Literal
from urllib.parse import quote, unquote, urlencode

from xcwado.dicom.uid import bare

AppliedFilter = Literal["ours", "other", "not shown"]

STRICT = {"Prefer": "handling=strict"}

_PAGE = 100
_SEPARATOR = re.compile(r"[\\|,$]")
_BY_IDENTIFIER = re.compile(r"(?:patient|subject)(?::Patient)?[.:]identifier")
_BY_REFERENCE = re.compile(r"(?:patient|subject)(?::Patient)?")


def search_target(patient: str, issuer: str, *, count: bool) -> str:
    """Return the path and query that find a patient's current documents; with `count`, in large pages.

    No format is asked for, since servers disagree on its system and the code alone may match nothing.
    """
    query = {"patient.identifier": f"urn:oid:{issuer}|{_escaped(patient)}", "status": "current"}
    return (
        f"/DocumentReference?{urlencode(query | ({'_count': str(_PAGE)} if count else {}), quote_via=quote)}"
    )


def applied_filter(link: str, patient: str, issuer: str) -> AppliedFilter:
    """Say whether a link repeats the search for this patient ("ours"), or a different one ("other").

    A link to a later page may instead be a token that only the server can read ("not shown"). A server may
    also have turned the identifier into a reference, which counts as ours. It may drop the status, which is
    matched again, but not ask for another.
    """
    query = link.partition("#")[0].partition("?")[2]
    pairs = [(unquote(name), value) for name, _, value in (pair.partition("=") for pair in query.split("&"))]
    statuses = [unquote(value).split(",") for name, value in pairs if name == "status"]
    if not all(any(each.rpartition("|")[2] == "current" for each in listed) for listed in statuses):
        return "other"
    if tokens := [value for name, value in pairs if _BY_IDENTIFIER.fullmatch(name)]:
        return "ours" if all(_names(token, patient, issuer) for token in tokens) else "other"
    if any(_BY_REFERENCE.fullmatch(name) and value for name, value in pairs):
        return "ours"
    restarts = statuses or (
        all(name in ("", "_count", "_offset") for name, _ in pairs) and "_offset=" in query
    )
    return "other" if restarts else "not shown"


def _escaped(value: str) -> str:
    return _SEPARATOR.sub(lambda found: "\\" + found[0], value)


def _names(token: str, patient: str, issuer: str) -> bool:
    """Servers write a token back with or without its escapes, and a space as itself or as a plus."""
    readings = (unquote(each).partition("|") for each in (token, token.replace("+", " ")))
    return any(
        bare(system, lenient=True) == issuer and value in (patient, _escaped(patient))
        for system, _, value in readings
    )
