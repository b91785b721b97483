"""Checking the search options of `find` and `retrieve`, and making a StudySearch of them."""

import argparse
import re
from dataclasses import replace
from datetime import date

from xcwado.cli.common import CommandError
from xcwado.cli.retrieve.session import ConsumerSession
from xcwado.config import values
from xcwado.config.errors import Invalid, quoted
from xcwado.consumer.arguments import ArgumentChecker, uid_in_url
from xcwado.consumer.client import AllowedServers
from xcwado.consumer.finding.accession import accession_number
from xcwado.consumer.finding.model import SearchCriteria
from xcwado.consumer.finding.search import StudySearch
from xcwado.dicom import tags
from xcwado.dicom.matching import MatchingKey, parse_range
from xcwado.net.tls import contexts_for
from xcwado.xds.client.consumer import XdsClient

_NEED_PATIENT = ("issuer", "mhd", "qido", "issuer_name", "assume_issuer")
_NARROWING = ("accession", "accession_issuer", "since", "until", "modality")
_QIDO_KEYS = {
    "patient_name": (tags.PATIENT_NAME, "PatientName"),
    "time": (tags.STUDY_TIME, "StudyTime"),
    "referring_physician": (tags.REFERRING_PHYSICIAN, "ReferringPhysicianName"),
    "study_id": (tags.STUDY_ID, "StudyID"),
}
_MAX_CHARACTERS = 256


def refuse_search_options(arguments: argparse.Namespace, check: ArgumentChecker) -> None:
    """Raise CommandError if an option that needs --patient is given. Call it when --patient is absent."""
    for name in (*_QIDO_KEYS, *_NEED_PATIENT, *_NARROWING):
        if getattr(arguments, name) not in (None, False):
            raise CommandError(f"{check.spell(name)} needs --patient")


def search_of(arguments: argparse.Namespace, session: ConsumerSession) -> StudySearch:
    """The search that the options describe: by MHD or QIDO-RS, or else in the configured XDS registry."""
    check, criteria = session.check, _criteria(arguments, session.check)

    def server(option: str, name: str) -> AllowedServers | None:
        if (url := getattr(arguments, option)) is None:
            return None
        servers = check.allowed_servers(check.url(option, url), session.identity(), arguments.allow_redirect)
        return replace(servers, name=name)

    mhd, qido = server("mhd", "the MHD server"), server("qido", "the QIDO-RS server")
    if qido and re.search(r"[*?\\]", criteria.patient + "".join(criteria.accession or ())):
        raise CommandError(
            "QIDO-RS would take *, ? or \\ in --patient, --accession or its issuer for a pattern or a list"
        )
    if first := mhd or qido:
        return StudySearch(criteria, first, mhd=mhd, qido=qido)
    return _in_registry(criteria, session)


def _in_registry(criteria: SearchCriteria, session: ConsumerSession) -> StudySearch:
    settings = session.settings
    if settings is None or (xds := settings.xds) is None:
        raise CommandError('give --mhd, --qido, or a --config with an "xds" section')
    if criteria.issuer != xds.patient_domain:
        raise CommandError(f"the registry knows only patients of the issuer {xds.patient_domain}")
    own = next((upstream.tls for upstream in xds.upstreams.values() if upstream.tls), None)
    servers = session.check.allowed_servers(xds.registry.url, session.identity(own), ())
    contexts = {**contexts_for(settings), **({own: servers.tls} if own else {})}
    criteria = replace(criteria, issuer_names=(*criteria.issuer_names, *xds.domain_names))
    return StudySearch(criteria, servers, xds=lambda runtime: XdsClient(runtime, settings, contexts))


def _criteria(arguments: argparse.Namespace, check: ArgumentChecker) -> SearchCriteria:
    _check_combination(arguments, check)
    parsers = {"patient": _text, "issuer": values.oid, "study": uid_in_url}
    parsers |= {"accession": _text, "accession_issuer": _text}
    given = {
        name: "" if (text := getattr(arguments, name)) is None else check.value(name, text, parse)
        for name, parse in (parsers | {"since": _day, "until": _day}).items()
    }
    if given["until"] and given["since"] > given["until"]:
        raise CommandError("--since is later than --until")
    codes = (code for text in arguments.modality or () for code in text.split(","))
    number, issuer = given.pop("accession"), given.pop("accession_issuer")
    return SearchCriteria(
        accession=accession_number(number, issuer) if number else None,
        keys=tuple(
            MatchingKey((tag,), (check.value(name, text, _times if name == "time" else _pattern),), keyword)
            for name, (tag, keyword) in _QIDO_KEYS.items()
            if (text := getattr(arguments, name)) is not None
        ),
        issuer_names=tuple(check.value("issuer_name", name, _text) for name in arguments.issuer_name or ()),
        assume_issuer=arguments.assume_issuer,
        modalities=frozenset(check.value("modality", code, _text).upper() for code in codes),
        **given,
    )


def _check_combination(arguments: argparse.Namespace, check: ArgumentChecker) -> None:
    if arguments.patient is None:
        if arguments.patient_name is None:
            raise CommandError("give --patient and --issuer, or --patient-name")
        for name in ("issuer", "issuer_name", "mhd"):
            if getattr(arguments, name) is not None:
                raise CommandError(f"{check.spell(name)} needs --patient")
    elif arguments.issuer is None:
        raise CommandError("--patient needs --issuer")
    needs = {"accession_issuer": "accession"} | dict.fromkeys(_QIDO_KEYS, "qido")
    for name, needed in needs.items():
        if getattr(arguments, name) is not None and getattr(arguments, needed) is None:
            raise CommandError(f"{check.spell(name)} needs {check.spell(needed)}")


def _pattern(text: str) -> str:
    if "\\" in _text(text):
        raise Invalid("QIDO-RS would take \\ for a list")
    if not text.strip("*?^= "):
        raise Invalid("expected more than wildcards")
    return text


def _times(text: str) -> str:
    """Convert a time of day, or a range of them, to the TM of DICOM."""
    span = parse_range("TM", text)
    if span is None or span.first.text > span.last.text:
        raise Invalid(
            f"expected a time, or a range within a day such as 08:00-12:30, but found {quoted(text)}"
        )
    # As a range of whole seconds, since servers differ on whether 0830 stands for the whole minute.
    first, last = (each.text[:4] + min(each.text[4:6], "59") for each in span)
    # Some compare times as text, by which a study of 0830 is earlier than 083000.
    return f"{first.removesuffix('00').removesuffix('00')}-{last}.999999"


def _text(text: str) -> str:
    if not (0 < len(text) <= _MAX_CHARACTERS and text.isprintable()):
        raise Invalid(f"expected 1 to {_MAX_CHARACTERS} printable characters")
    return text


def _day(text: str) -> str:
    """Convert an ISO 8601 date to the YYYYMMDD of DICOM."""
    try:
        return date.fromisoformat(text).isoformat().replace("-", "")
    except ValueError:
        raise Invalid(f"expected a date such as 2026-03-01, but found {quoted(text)}") from None
