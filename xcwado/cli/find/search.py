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
from xcwado.consumer.finding.model import SearchCriteria
from xcwado.consumer.finding.search import StudySearch
from xcwado.net.tls import contexts_for
from xcwado.xds.client.consumer import XdsClient

_NEED_PATIENT = ("issuer", "mhd", "qido", "issuer_name", "assume_issuer")
_NARROWING = ("accession", "since", "until", "modality")
_MAX_CHARACTERS = 256


def refuse_search_options(arguments: argparse.Namespace, check: ArgumentChecker) -> None:
    """Raise CommandError if an option that needs --patient is given. Call it when --patient is absent."""
    for name in (*_NEED_PATIENT, *_NARROWING):
        if getattr(arguments, name) not in (None, False):
            raise CommandError(f"{check.spell(name)} needs --patient")


def search_of(arguments: argparse.Namespace, session: ConsumerSession) -> StudySearch:
    """The search that the options describe: by MHD or QIDO-RS, or else in the configured XDS registry."""
    check, criteria = session.check, _criteria(arguments, session.check)

    def server(option: str, name: str) -> AllowedServers | None:
        if (url := getattr(arguments, option)) is None:
            return None
        servers = check.allowed_servers(check.url(option, url), session.identity(), ())
        return replace(servers, name=name, others_option="")

    mhd, qido = server("mhd", "the MHD server"), server("qido", "the QIDO-RS server")
    if qido and re.search(r"[*?\\]", criteria.patient + criteria.accession):
        raise CommandError(
            "QIDO-RS would take *, ? or \\ in --patient or --accession for a pattern or a list"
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
    if arguments.issuer is None:
        raise CommandError("--patient needs --issuer")
    parsers = {"patient": _text, "issuer": values.oid, "study": uid_in_url, "accession": _text}
    given = {
        name: "" if (text := getattr(arguments, name)) is None else check.value(name, text, parse)
        for name, parse in (parsers | {"since": _day, "until": _day}).items()
    }
    if given["until"] and given["since"] > given["until"]:
        raise CommandError("--since is later than --until")
    codes = (code for text in arguments.modality or () for code in text.split(","))
    return SearchCriteria(
        issuer_names=tuple(check.value("issuer_name", name, _text) for name in arguments.issuer_name or ()),
        assume_issuer=arguments.assume_issuer,
        modalities=frozenset(check.value("modality", code, _text).upper() for code in codes),
        **given,
    )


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
