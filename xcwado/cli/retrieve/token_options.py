"""The options by which `find` and `retrieve` get bearer tokens."""

import argparse
import re
from collections.abc import Iterator

_OPTIONS = {
    "token_file": ("FILE", "a file that holds a bearer token"),
    "token_url": ("URL", "the token endpoint from which to get one, by client credentials"),
    "client_id": ("ID", "our client id there"),
    "client_secret_file": ("FILE", "a file that holds our client secret"),
    "scope": ("SCOPE", "the scopes to ask for"),
    "resource": ("URI", "the resource to ask for"),
}
_SERVER = r"(?:gateway|mhd|qido|https?://[^=,?]+)"
_FOR_SERVERS = re.compile(rf"({_SERVER}(?:,{_SERVER})*)=(.*)", re.DOTALL)


def add_token_options(parser: argparse.ArgumentParser) -> None:
    """Add the options. A ConsumerSession reads them, and puts the tokens in the AllowedServers it makes."""
    group = parser.add_argument_group(
        "tokens",
        "Each may be repeated. To say which server a value is for, begin it with gateway=, mhd=, qido=, or "
        "an allowed base URL and =.",
    )
    for name, (metavar, text) in _OPTIONS.items():
        group.add_argument("--" + name.replace("_", "-"), action="append", metavar=metavar, help=text)


def token_options(arguments: argparse.Namespace) -> Iterator[tuple[str, str, str]]:
    """Yield each option's name, the server that it is for (or ""), and its value."""
    for name in _OPTIONS:
        for text in getattr(arguments, name) or ():
            servers, value = found.groups() if (found := _FOR_SERVERS.fullmatch(text)) else ("", text)
            yield from ((name, server, value) for server in servers.split(","))
