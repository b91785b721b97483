"""The keys of XCA-I: a listener's SOAP endpoint, and an upstream's protocol."""

from collections.abc import Sequence
from dataclasses import replace

from xcwado.config import addresses, values
from xcwado.config.entries import Entry, Section
from xcwado.config.errors import Invalid
from xcwado.config.files import Files
from xcwado.config.settings import BaseUrl, Listener, Upstream

REPLIES = "/replies"  # under a `soap_path`: where asynchronous answers arrive


def read_endpoint(section: Section, path: str) -> tuple[str, tuple[BaseUrl, ...]]:
    """`soap_path` and `reply_to` of a listener that serves WADO-RS at `path`."""

    def soap_path(text: str) -> str:
        found = addresses.path(text)
        if not found:
            raise Invalid("cannot be the root; expected a path such as /xcai")
        if path in (found, found + REPLIES):
            raise Invalid(f'{path} is this listener\'s "path"; SOAP needs one of its own, such as /xcai')
        return found

    endpoint = section["soap_path"].value(soap_path)
    reply_to = section["reply_to"].values(addresses.public_url)
    if reply_to and not endpoint and not section["soap_path"].broken:
        section["reply_to"].reject('needs "soap_path" on the same listener', lacks=["soap_path"])
    return endpoint or "", reply_to


def read_protocol(
    section: Section, names: tuple[str, str], upstream: Upstream | None, files: Files, awaiting: list[Entry]
) -> Upstream | None:
    """Complete an upstream. `names` are its two protocols, SOAP last. Its `reply_url` joins `awaiting`."""
    soap = section["protocol"].value(values.one_of(*names)) == names[1]
    if section["protocol"].broken:
        return upstream
    if not soap:
        for name in ("manifests", "reply_url", "documents_per_request"):
            if not section[name].empty:
                section[name].reject(f'is only for "protocol: {names[1]}"', lacks=["protocol"])
        return upstream

    if upstream and upstream.redirect:
        section["redirect"].reject("a WADO-RS caller cannot be sent on to a SOAP source")
    if upstream and upstream.accept_quoting != "keep":
        section["accept_quoting"].reject("has no meaning for SOAP, which lists transfer syntaxes in the body")
    manifests = section["manifests"].value(files.folder)
    if manifests and "published" in section and section["published"].node:
        section["manifests"].reject('cannot go with "published", whose manifests give the lists already')
    if reply_url := section["reply_url"].value(addresses.public_url):
        awaiting.append(section["reply_url"])
    most = section["documents_per_request"].value(_at_least_one)
    return upstream and replace(
        upstream, soap=True, manifests=manifests, reply_url=reply_url, documents_per_request=most
    )


def _at_least_one(text: str) -> int:
    if number := values.count(text):
        return number
    raise Invalid("must be at least 1; leave the key out for no limit")


def check_awaiting(
    awaiting: Sequence[Entry], top: Section, listeners: Sequence[Listener], workers: int
) -> None:
    """An asynchronous answer must be able to reach the process that waits for it."""
    # A listener with a problem of its own may be the one with `soap_path`.
    unsure = any(top[name].broken or top[name].misplaced for name in ("initiating", "responding", "tls"))
    for entry in awaiting[:1]:  # one change mends them all
        if not unsure and not any(listener.soap_path for listener in listeners):
            message = f'the answer arrives at SOAP_PATH{REPLIES}, but no listener has "soap_path"'
            entry.reject(message, lacks=["soap_path"])
        if workers > 1:
            entry.reject('needs "workers: 1", since another worker could get the answer')
