"""Comparing accession numbers, which are unique only within their issuer. No I/O."""

from collections.abc import Iterable
from typing import Literal

from xcwado.dicom.uid import VALID_OID, bare
from xcwado.manifests.contents import AccessionNumber

AccessionMatch = Literal["same", "no issuer", "incomparable issuer", "other"]
_BEST_FIRST: tuple[AccessionMatch, ...] = ("same", "no issuer", "incomparable issuer", "other")


def accession_number(number: str, issuer: str = "") -> AccessionNumber:
    """An accession number whose issuer, if any, is given as an OID, a URI or a local name."""
    issuer = bare(issuer, lenient=True)
    is_universal = VALID_OID.match(issuer) or ":" in issuer
    return AccessionNumber(number, issuer, "") if is_universal else AccessionNumber(number, "", issuer)


def has_issuer(number: AccessionNumber) -> bool:
    return bool(number.issuer or number.namespace)


def match_accession(wanted: AccessionNumber, found: Iterable[AccessionNumber]) -> AccessionMatch:
    """Say whether any of `found` is the wanted number ("same") or none is ("other").

    If `wanted` has an issuer, the number may also match while its own issuer is absent ("no issuer"), or has
    another form, such as a name where an OID is wanted ("incomparable issuer").
    """
    return min((_compare(wanted, each) for each in found), key=_BEST_FIRST.index, default="other")


def with_issuers(
    numbers: Iterable[AccessionNumber], known: Iterable[AccessionNumber]
) -> tuple[AccessionNumber, ...]:
    """Give each of `numbers` that lacks an issuer the one that `known`, of the same study, has for it."""
    issued = {each.id: each for each in known if has_issuer(each)}
    return tuple(each if has_issuer(each) else issued.get(each.id, each) for each in numbers)


def _compare(wanted: AccessionNumber, found: AccessionNumber) -> AccessionMatch:
    if wanted.id != found.id:
        return "other"
    ours, theirs = _issuers(wanted), _issuers(found)
    if not (ours and theirs):
        return "no issuer" if ours else "same"
    for form in ("oid", "uri", "name"):
        if form in ours and form in theirs:
            return "same" if ours[form] == theirs[form] else "other"
    return "incomparable issuer"


def _issuers(number: AccessionNumber) -> dict[str, str]:
    """The issuer by each of its forms. Some archives keep an OID in the attribute for a name."""
    texts = (bare(text, lenient=True) for text in (number.namespace, number.issuer) if text)
    return {"oid" if VALID_OID.match(text) else "uri" if ":" in text else "name": text for text in texts}
