"""Checking the arguments that give tokens, and deciding which server each token is for. Blocking."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from xcwado.config import decoding, values
from xcwado.config.errors import Invalid
from xcwado.config.files import MAX_SECRET_BYTES
from xcwado.config.load import read_file
from xcwado.config.settings import BaseUrl, OAuthClient, ServiceUrl, Tls
from xcwado.consumer.arguments import ArgumentChecker
from xcwado.consumer.credentials import FetchedCredentials, FixedCredentials, ServerCredentials
from xcwado.consumer.outcome import ConsumerError
from xcwado.refusal import StartError

_KINDS = ("token", "token_file", "token_url")  # a server has at most one of these
_OF_A_CLIENT = ("client_id", "client_secret_file", "scope", "resource")  # these go with token_url


class TokenArgument(NamedTuple):
    """One value of one of the arguments that give tokens."""

    name: str  # such as "token_file"
    server: str  # a server's name or base URL; empty if the caller did not say
    value: str


def credentials_from(
    given: Sequence[TokenArgument],
    named: Mapping[str, BaseUrl],
    others: Collection[BaseUrl],
    check: ArgumentChecker,
    identity: Callable[[], Tls],
) -> dict[BaseUrl, ServerCredentials]:
    """Return the credentials of each server that has any. Raises ConsumerError, which never holds a secret.

    `named` has the servers that the run calls first, and `others` those to which it may be led. A token for
    no server in particular is for the `named` ones, provided that they share a host and a port.
    """
    rows: dict[BaseUrl, dict[str, str]] = {}  # each server's arguments, by name
    shared: dict[str, str] = {}  # those that go with every token_url
    for argument in given:
        if not argument.server and argument.name in _OF_A_CLIENT:
            _enter(argument, shared, check)
        else:
            for base in _servers_of(argument, named, others, check):
                _enter(argument, rows.setdefault(base, {}), check)
    _check_shared(shared, [row for row in rows.values() if "token_url" in row], check)
    return {base: _credentials(row, shared, check, identity) for base, row in rows.items()}


def _enter(argument: TokenArgument, row: dict[str, str], check: ArgumentChecker) -> None:
    if argument.name == "scope" and "scope" in row:
        row["scope"] += f" {argument.value}"
    elif row.setdefault(argument.name, argument.value) != argument.value:
        raise ConsumerError(f"{check.spell(argument.name)} is given twice for one server")


def _check_shared(
    shared: Mapping[str, str], clients: Sequence[Mapping[str, str]], check: ArgumentChecker
) -> None:
    if shared and not clients:
        raise ConsumerError(f"{check.spell(next(iter(shared)))} needs {check.spell('token_url')}")
    receivers = {row["token_url"] for row in clients if "client_secret_file" not in row}
    if "client_secret_file" in shared and len(receivers) > 1:
        raise ConsumerError(
            f"{check.spell('client_secret_file')} must say which server it is for, "
            "since there is more than one token endpoint"
        )


def _servers_of(
    argument: TokenArgument, named: Mapping[str, BaseUrl], others: Collection[BaseUrl], check: ArgumentChecker
) -> Collection[BaseUrl]:
    spelt, names = check.spell(argument.name), " or ".join(named)
    if argument.server in named:
        return [named[argument.server]]
    if "://" in argument.server:
        base = check.url(argument.name, argument.server)
        if base not in others and base not in named.values():
            raise ConsumerError(f"{spelt} is for {base}, which {check.spell('allow_redirect')} does not name")
        return [base]
    if argument.server or not named:
        raise ConsumerError(f"{spelt} is for a server that is not called{f'; name {names}' if named else ''}")
    if len({base.address for base in named.values()}) > 1:
        raise ConsumerError(
            f"{spelt} must say which server it is for: put {' or '.join(f'{name}=' for name in named)} "
            f"before its value, or {','.join(named)}= for both"
        )
    return set(named.values())


def _credentials(
    row: Mapping[str, str], shared: Mapping[str, str], check: ArgumentChecker, identity: Callable[[], Tls]
) -> ServerCredentials:
    spell = check.spell
    kinds = [name for name in _KINDS if name in row]
    if len(kinds) > 1:
        raise ConsumerError(f"give one server either {spell(kinds[0])} or {spell(kinds[1])}, not both")
    if kinds == ["token_url"]:
        return _client({**shared, **row}, check, identity())
    if strays := [name for name in _OF_A_CLIENT if name in row]:
        raise ConsumerError(f"{spell(strays[0])} needs {spell('token_url')} for the same server")
    token = row["token"].strip() if "token" in row else _secret("token_file", row["token_file"], check)
    if not re.fullmatch("[!-~]+", token):  # wider than RFC 6750's b64token, which real tokens stray from
        raise ConsumerError(
            f'{spell(kinds[0])} must hold the token alone: ASCII, with no space and no "Bearer" before it'
        )
    return FixedCredentials(b"Bearer " + token.encode())


def _client(row: Mapping[str, str], check: ArgumentChecker, tls: Tls) -> FetchedCredentials:
    for name in ("client_id", "client_secret_file"):
        if not row.get(name):
            raise ConsumerError(f"{check.spell('token_url')} needs {check.spell(name)}")
    for name in ("client_id", "resource"):
        if not row.get(name, "").isprintable():
            raise ConsumerError(f"{check.spell(name)}: expected printable characters")
    base, suffix = check.value("token_url", row["token_url"], values.service_url)
    client = OAuthClient(
        ServiceUrl(base, tls, suffix),
        row["client_id"],
        _secret("client_secret_file", row["client_secret_file"], check),
        check.value("scope", row["scope"], values.scopes) if "scope" in row else (),
        row.get("resource"),
    )
    try:
        return FetchedCredentials(client, check.limits)
    except StartError as error:
        raise ConsumerError(str(error)) from None


def _secret(name: str, file: str, check: ArgumentChecker) -> str:
    """The file's name is never shown: people do put the secret itself where that belongs."""
    try:
        return decoding.secret(read_file(Path(file), MAX_SECRET_BYTES))
    except Invalid as error:
        raise ConsumerError(f"{check.spell(name)}: {error}") from None
    except ValueError:
        raise ConsumerError(f"{check.spell(name)}: no file can have that name") from None
