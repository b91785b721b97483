"""Write a configuration, a key and a certificate request for a new node.

No existing file is ever replaced.
"""

import argparse
import contextlib
import os
import shlex
from collections.abc import Collection, Mapping
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from xcwado.cli.errors import CommandError
from xcwado.cli.init import identity, template
from xcwado.cli.init.template import AUTHORITY, CERTIFICATE, CONFIGURATION, KEY, REQUEST
from xcwado.cli.options import option
from xcwado.cli.page import Output
from xcwado.config import addresses, values
from xcwado.net.trust import Peer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", nargs="?", type=Path, default=Path(), metavar="FOLDER", help="default: the current one")
    add("--community", required=True, type=option(values.oid), metavar="OID", help="your homeCommunityId")
    add(
        "--host",
        required=True,
        action="append",
        type=option(addresses.host),
        metavar="NAME",
        help="the name or IP address that others connect to; repeat for more",
    )
    add("--role", action="append", choices=template.ROLES, help="default: both")
    add("--self-signed", action="store_true", help="make a certificate for partners to pin, and use no CA")
    add(
        "--key-type",
        choices=("rsa", "ecdsa"),
        default="rsa",
        help="default: rsa, which the cipher suites of ITI-19 need",
    )


def run(arguments: argparse.Namespace) -> int:
    folder: Path = arguments.folder
    hosts, roles = list(dict.fromkeys(arguments.host)), arguments.role or template.ROLES
    # A certificate that is already there would not match the new key.
    if taken := [n for n in (CONFIGURATION, KEY, REQUEST, CERTIFICATE) if os.path.lexists(folder / n)]:
        raise CommandError(f"{folder.absolute()} already has {', '.join(taken)}; nothing was written")
    if os.path.lexists(folder) and not folder.is_dir():
        raise CommandError(f"{folder} is not a folder")

    key = identity.new_key(arguments.key_type)
    certificate = identity.self_signed(key, hosts) if arguments.self_signed else None
    text = template.configuration(arguments.community, hosts[0], roles, pinning=arguments.self_signed)
    files = {CONFIGURATION: text.encode(), KEY: identity.key_pem(key)}
    if certificate:
        files[CERTIFICATE] = certificate.public_bytes(Encoding.PEM)
    else:
        files[REQUEST] = identity.request(key, hosts).public_bytes(Encoding.PEM)
    _write_all(folder, files)

    page = Output()
    page.say(f"Wrote {', '.join(files)} in {folder.absolute()}")
    page.say(f"{KEY} is the private key. Send it to no one.")
    if certificate is None:
        _for_the_authority(page, folder, hosts)
    _for_partners(page, arguments.community, hosts[0], roles, certificate)
    _next_steps(page, folder, roles, pinning=arguments.self_signed)
    return 0


def _write_all(folder: Path, files: Mapping[str, bytes]) -> None:
    """All of them, or none."""
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as undo:
        for name, data in files.items():
            path = folder / name
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if name == KEY else 0o644)
            undo.callback(path.unlink)
            with os.fdopen(descriptor, "wb") as file:
                file.write(data)
        undo.pop_all()


def _heading(page: Output, text: str) -> None:
    page.say()
    page.say(text, "bold")


def _for_the_authority(page: Output, folder: Path, hosts: list[str]) -> None:
    _heading(page, "Send to your CA")
    page.say(str(folder / REQUEST), lead="  the request      ")
    page.say(", ".join(hosts), lead="  for the names    ")
    page.say("both clientAuth and serverAuth; some CAs drop one unless asked", lead="  with the usages  ")


def _for_partners(
    page: Output, community: str, host: str, roles: Collection[str], certificate: x509.Certificate | None
) -> None:
    _heading(page, "Send to each partner, and ask for the same in return")
    page.say(f"urn:oid:{community}", lead="  homeCommunityId  ")
    if "responding" in roles:
        page.say(str(template.public_url("responding", host)), lead="  gateway URL      ")
    page.say(host, lead="  name to allow    ")
    if certificate is None:
        page.say(f"{AUTHORITY}, once you have it", lead="  CA to trust      ")
        return
    page.say(
        f"{CERTIFICATE}, valid until {certificate.not_valid_after_utc:%Y-%m-%d}", lead="  file to pin      "
    )
    page.say("its fingerprint, to compare by another channel than the file's:", lead="  ")
    page.say(Peer.of(certificate).fingerprint, lead="    ")


def _next_steps(page: Output, folder: Path, roles: Collection[str], *, pinning: bool) -> None:
    file = shlex.quote(str(folder / CONFIGURATION))
    more = "partners, viewers, " if "initiating" in roles else ""
    steps = (
        "Save each peer's certificate in that folder, and list it under tls.pin."
        if pinning
        else f"Save the signed certificate as {CERTIFICATE}, and the CA's own as {AUTHORITY}.",
        f"Fill in your {more}archives and audit repository in {CONFIGURATION}.",
        f"xcwado check {file}",
        f"xcwado probe {file}",
        f"twistd xcwado --config {file}",
    )
    _heading(page, "Next")
    for number, step in enumerate(steps, 1):
        page.say(step, lead=f"  {number}. ")
