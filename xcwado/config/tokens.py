"""A listener's `tokens`, and the OAuth keys of an upstream's `credentials`."""

from itertools import chain

from xcwado.config import addresses, keys, values
from xcwado.config.entries import Entry, Section
from xcwado.config.files import Files
from xcwado.config.identities import Identities
from xcwado.config.settings import OAuthClient, ServiceUrl, SigningKey, TokenSettings


def read_tokens(entry: Entry, files: Files, identities: Identities) -> TokenSettings | None:
    if entry.node is None:
        return None
    if entry.empty:  # deleting what is under it must not switch the check off
        entry.reject('is empty; it needs "issuer", "audience" and "jwks"', lacks=keys.TOKENS)
        return None
    section = entry.section(keys.TOKENS)
    issuer = section["issuer"].require(str)
    if section["audience"].empty:
        section["audience"].require(str)
    audiences = section["audience"].values(str)
    if section["scopes"].blank:
        section["scopes"].reject("is empty; list at least one, or remove this key to ask for none")
    scopes = _scopes(section["scopes"])
    signing = _keys(section, files, identities)
    return TokenSettings(issuer, audiences, signing, scopes) if issuer and audiences and signing else None


def _keys(
    section: Section, files: Files, identities: Identities
) -> tuple[SigningKey, ...] | ServiceUrl | None:
    place = section["jwks"].require(str)
    if place is None:
        return None
    if "://" in place:
        return _service(section["jwks"], section["tls"], identities)
    if section["tls"].node:
        section["tls"].reject('has no use here, since "jwks" is a file')
    return section["jwks"].value(files.signing_keys)


def read_client(section: Section, files: Files, identities: Identities) -> OAuthClient | None:
    endpoint = _service(section["token_url"], section["tls"], identities)
    client_id = section["client_id"].require(str)
    secret = section["client_secret_file"].require(files.secret)
    scopes, resource = _scopes(section["scope"]), section["resource"].value(str)
    if endpoint and client_id and secret:
        return OAuthClient(endpoint, client_id, secret, scopes, resource)
    return None


def _service(url: Entry, overrides: Entry, identities: Identities) -> ServiceUrl | None:
    found = url.require(addresses.service_url)
    tls = identities.resolve(overrides, needed=found is not None)
    return ServiceUrl(found[0], tls, found[1]) if found and tls else None


def _scopes(entry: Entry) -> tuple[str, ...]:
    return tuple(dict.fromkeys(chain.from_iterable(entry.values(values.scopes))))
