"""Reading the sections that say whom this node calls: `communities`, `sources` and `xds`.

Each reader reports its problems to its Entry, and returns None if there is nothing usable.
"""

import base64
import re
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from os.path import normpath
from pathlib import Path
from typing import Literal

from xcwado.config import keys, values
from xcwado.config.entries import Entry, Section
from xcwado.config.errors import Invalid
from xcwado.config.files import ConfigFiles
from xcwado.config.identities import TlsIdentities
from xcwado.config.settings import (
    BaseUrl,
    Folder,
    OAuthClient,
    ServiceUrl,
    Upstream,
    XdsSettings,
)

_QUOTINGS: tuple[Literal["keep", "quoted", "unquoted"], ...] = ("keep", "quoted", "unquoted")


def read_community(
    entry: Entry, files: ConfigFiles, identities: TlsIdentities, reply_urls: list[Entry]
) -> Upstream | None:
    """One item of `communities`. If it has a `reply_url`, that entry is added to `reply_urls`."""
    section = entry.section(keys.COMMUNITY)
    upstream = _upstream(section, files, identities, redirect=False)
    return _with_protocol(section, ("xc-wado", "xca-i"), upstream, files, reply_urls)


def read_source(
    entry: Entry, files: ConfigFiles, identities: TlsIdentities, reply_urls: list[Entry]
) -> Upstream | Folder | None:
    """One item of `sources`. If it has a `reply_url`, that entry is added to `reply_urls`."""
    section = entry.section(keys.SOURCE)
    folder, index, published = section["folder"], section["index"], section["published"]
    # A blank key must not mean that everything is published.
    manifests = published.require(files.folder) if published.node else None
    titles = section["ae_titles"].values(values.ae_title)
    if folder.given:
        others = [name for name, other in section.items() if other.node and name not in keys.FOLDER]
        if others and folder.node:
            allowed = '"index", "published" and "ae_titles"'
            folder.reject(f'a source with "folder" takes only {allowed}, not {", ".join(others)}')
            return None
        if not section["url"].given:
            path = folder.require(files.folder)
            index_file = index.value(files.path)
            if path and index_file and Path(normpath(index_file)).is_relative_to(normpath(path)):
                index.reject("must be outside the folder of images")
            return Folder(path, manifests, index_file, titles) if path else None
    if not section["url"].given:
        entry.reject('a source needs "url" or "folder"', lacks=["url", "folder"])
        section["url"].broken = True
    redirect = section["redirect"].value(values.boolean) or False
    if redirect and published.node:
        published.reject('cannot hold with "redirect", which sends callers to the source itself')
    if index.node and not folder.given:
        index.reject('only a source with "folder" has an index')
    upstream = _upstream(section, files, identities, redirect=redirect)
    upstream = _with_protocol(section, ("wado-rs", "rad-69"), upstream, files, reply_urls)
    return upstream and replace(upstream, published=manifests, ae_titles=titles)


def read_xds(entry: Entry, files: ConfigFiles, identities: TlsIdentities) -> XdsSettings | None:
    if entry.node is None:
        return None
    section = entry.section(keys.XDS)
    base_url = _url_parser(section)
    registry = section["registry"].require(base_url)
    default = section["default_repository"].value(base_url)
    urls = {name: each.require(base_url) for name, each in section["repositories"].table(values.oid)}
    if not urls and not section["repositories"].broken and not section["default_repository"].given:
        message = 'needs at least one "repositoryUniqueId: URL", unless there is a "default_repository"'
        section["repositories"].reject(message, lacks=["repositories"])
    domain = section["patient_domain"].require(values.oid)
    names = section["patient_domain_names"].values(str)
    encrypted = any(url and url.scheme == "https" for url in (registry, default, *urls.values()))
    tls = identities.resolve(section["tls"], needed=encrypted)
    credentials = _credentials(section["credentials"], files, identities)

    def upstream(url: BaseUrl) -> Upstream:
        return Upstream(
            url,
            tls if url.scheme == "https" else None,
            authorization=credentials if isinstance(credentials, bytes) else None,
            oauth=credentials if isinstance(credentials, OAuthClient) else None,
            soap=True,
        )

    if registry is None or domain is None:
        return None
    repositories = {name: upstream(url) for name, url in urls.items() if name and url}
    return XdsSettings(
        upstream(registry), repositories, domain, names, upstream(default) if default else None
    )


def _upstream(
    section: Section, files: ConfigFiles, identities: TlsIdentities, *, redirect: bool
) -> Upstream | None:
    """Read the keys that communities and sources have in common."""
    base_url = _url_parser(section)
    url = section["url"].require(base_url)
    aliases = tuple(alias for alias in section["aliases"].values(base_url) if alias != url)
    encrypted = any(base and base.scheme == "https" for base in (url, *aliases))
    tls = identities.resolve(section["tls"], needed=encrypted)
    forward_headers = section["forward_headers"].values(values.header_name)
    credentials = _credentials(section["credentials"], files, identities)
    if b"authorization" in forward_headers and not section["credentials"].empty:
        section["forward_headers"].reject('Authorization cannot be forwarded where "credentials" sets it')
    quoting = section["accept_quoting"].value(values.one_of(*_QUOTINGS)) or "keep"
    if url is None:
        return None
    return Upstream(
        url=url,
        tls=tls,
        aliases=aliases,
        redirect=redirect,
        forward_headers=forward_headers,
        authorization=credentials if isinstance(credentials, bytes) else None,
        oauth=credentials if isinstance(credentials, OAuthClient) else None,
        accept_quoting=quoting,
    )


def _url_parser(section: Section) -> Callable[[str], BaseUrl]:
    """A parser of the URLs of a section, which accepts http:// only with its `allow_plaintext`."""
    plaintext = section["allow_plaintext"].value(values.boolean) or section["allow_plaintext"].broken

    def base_url(text: str) -> BaseUrl:
        nonlocal plaintext
        url = values.upstream_url(text)
        if url.scheme == "http" and not plaintext:
            plaintext = True  # report it once, since one key mends every URL
            raise Invalid('http:// is not encrypted; use https://, or set "allow_plaintext: true"')
        return url

    return base_url


def _with_protocol(
    section: Section,
    names: tuple[str, str],
    upstream: Upstream | None,
    files: ConfigFiles,
    reply_urls: list[Entry],
) -> Upstream | None:
    """Add `protocol` and the SOAP keys to an upstream. `names` are its two protocols, SOAP last."""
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
    if reply_url := section["reply_url"].value(values.public_url):
        reply_urls.append(section["reply_url"])
    most = section["documents_per_request"].value(_at_least_one)
    return upstream and replace(
        upstream, soap=True, manifests=manifests, reply_url=reply_url, documents_per_request=most
    )


def _at_least_one(text: str) -> int:
    if number := values.count(text):
        return number
    raise Invalid("must be at least 1; leave the key out for no limit")


def _credentials(entry: Entry, files: ConfigFiles, identities: TlsIdentities) -> bytes | OAuthClient | None:
    """The value of a fixed Authorization header, or the OAuth client that gets one."""

    def token(name: str) -> bytes:
        text = files.secret(name)
        # Wider than RFC 6750's b64token, which real tokens stray from.
        if not re.fullmatch("[!-~]+", text):
            raise Invalid(
                'the file must hold the token alone: ASCII, with no space and no "Bearer" before it'
            )
        return text.encode("ascii")

    if entry.empty:
        return None
    section = entry.section(keys.CREDENTIALS)
    if named := [name for name in keys.OAUTH if section[name].node]:
        if others := [name for name, other in section.items() if other.node and name not in keys.OAUTH]:
            entry.reject(f'"{named[0]}" is for OAuth client credentials, and cannot go with "{others[0]}"')
            return None
        return _oauth_client(section, files, identities)
    if section["token_file"].node:
        if section["username"].node or section["password_file"].node:
            entry.reject('takes "username" with "password_file", or "token_file" alone')
            return None
        bearer = section["token_file"].require(token)
        return b"Bearer " + bearer if bearer else None
    if not section["username"].node and not section["password_file"].node:
        return None  # whatever it holds instead has been reported
    username = section["username"].require(values.username)
    password = section["password_file"].require(files.secret)
    if username is None or password is None:
        return None
    return b"Basic " + base64.b64encode(f"{username}:{password}".encode())


def _oauth_client(section: Section, files: ConfigFiles, identities: TlsIdentities) -> OAuthClient | None:
    endpoint = read_service_url(section["token_url"], section["tls"], identities)
    client_id = section["client_id"].require(str)
    secret = section["client_secret_file"].require(files.secret)
    scopes, resource = read_scopes(section["scope"]), section["resource"].value(str)
    if endpoint and client_id and secret:
        return OAuthClient(endpoint, client_id, secret, scopes, resource)
    return None


def read_service_url(url: Entry, overrides: Entry, identities: TlsIdentities) -> ServiceUrl | None:
    """The URL of an authorization server, with the `tls` overrides of its section."""
    found = url.require(values.service_url)
    tls = identities.resolve(overrides, needed=found is not None)
    return ServiceUrl(found[0], tls, found[1]) if found and tls else None


def read_scopes(entry: Entry) -> tuple[str, ...]:
    return tuple(dict.fromkeys(chain.from_iterable(entry.values(values.scopes))))
