"""Write a configuration, a key and a certificate request for a new node.

No existing file is ever replaced.
"""

import argparse
import contextlib
import os
import shlex
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import NameOID

from xcwado.cli.common import CommandError, option
from xcwado.cli.demo import pki
from xcwado.cli.output import Output
from xcwado.config import values
from xcwado.config.settings import Address, BaseUrl
from xcwado.net.trust import Peer

CONFIGURATION, KEY, REQUEST = "gateway.yaml", "gateway.key", "gateway.csr"
CERTIFICATE, AUTHORITY = "gateway.pem", "ca.pem"

_LISTENERS = {"initiating": (8443, "/wado"), "responding": (9443, "/wado-rs")}
ROLES = tuple(_LISTENERS)

_HEAD = """\
# An XC-WADO imaging gateway. After each change, run: xcwado check {file}
# A file name that is not absolute is taken from the folder that holds this file.

# The homeCommunityId of this community.
community: urn:oid:{community}

# Who this node is, and whom it believes. Any listener or link may have a "tls" of its own.
tls:
  certificate: {certificate}      # this node's certificate, followed by any intermediate CAs
  key: {key}
"""
_TRUST = f"""\
  trust: [{AUTHORITY}]               # the CAs for every link that has no tls.trust of its own
  # crl: [ca.crl]               # once there is a CRL, each trusted CA needs a current one
"""
_PIN = f"""\
  # Add the certificate of each partner, viewer and archive. Until then the node believes only itself.
  pin: [{CERTIFICATE}]
"""
_INITIATING = """
# Where this community's viewers connect. They can reach every community and source below.
initiating:
{listener}
  # The names in your viewers' certificates. Without "allow", a partner could connect here too.
  allow: [viewer.invalid]
"""
_RESPONDING = """
# Where the gateways of other communities connect.
responding:
{listener}
  # allow: [gateway.example.org]  # admit only these, of all whose certificates are trusted
"""
_COMMUNITIES = """
# Other communities, by homeCommunityId.
communities:
  # urn:oid:2.999.20:
  #   url: https://gateway.example.org:9443/wado-rs
"""
_REST = """
# This community's archives, by the RetrieveLocationUID that their manifests give.
sources:
  # {community}.1:
  #   url: https://pacs.example.com/dicom-web
  # {community}.2:
  #   folder: images            # the gateway serves these DICOM files itself

audit:
  spool: spool                  # records wait here until they are delivered
  repositories:
    # - tls://audit.example.com:6514

# Health checks and Prometheus metrics, over plain HTTP.
# admin:
#   listen: 127.0.0.1:9090
"""
_SELF_SIGNED_DAYS = 730
_MAX_COMMON_NAME = 64  # RFC 5280, A.1


def _public_url(role: str, host: str) -> BaseUrl:
    port, path = _LISTENERS[role]
    return BaseUrl("https", Address(host, port), path)


def _configuration(community: str, host: str, roles: Collection[str], *, pinning: bool) -> str:
    """The text of the configuration that a new node starts from."""
    text = _HEAD.format(file=CONFIGURATION, community=community, certificate=CERTIFICATE, key=KEY)
    text += _PIN if pinning else _TRUST
    if "initiating" in roles:
        text += _INITIATING.format(listener=_listener("initiating", host))
    if "responding" in roles:
        text += _RESPONDING.format(listener=_listener("responding", host))
    if "initiating" in roles:
        text += _COMMUNITIES
    return text + _REST.format(community=community)


def _listener(role: str, host: str) -> str:
    url = _public_url(role, host)
    listen = f'"[::]:{url.address.port}"' if ":" in host else f"0.0.0.0:{url.address.port}"
    return f"  listen: {listen}\n  path: {url.path}\n  public_url: {url}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", nargs="?", type=Path, default=Path(), metavar="FOLDER", help="default: the current one")
    add("--community", required=True, type=option(values.oid), metavar="OID", help="your homeCommunityId")
    add(
        "--host",
        required=True,
        action="append",
        type=option(values.host),
        metavar="NAME",
        help="the name or IP address that others connect to; repeat for more",
    )
    add("--role", action="append", choices=ROLES, help="default: both")
    add("--self-signed", action="store_true", help="make a certificate for partners to pin, and use no CA")
    add(
        "--key-type",
        choices=("rsa", "ecdsa"),
        default="rsa",
        help="default: rsa, which the cipher suites of ITI-19 need",
    )


def run(arguments: argparse.Namespace) -> int:
    folder: Path = arguments.folder
    hosts, roles = list(dict.fromkeys(arguments.host)), arguments.role or ROLES
    # A certificate that is already there would not match the new key.
    if taken := [n for n in (CONFIGURATION, KEY, REQUEST, CERTIFICATE) if os.path.lexists(folder / n)]:
        raise CommandError(f"{folder.absolute()} already has {', '.join(taken)}; nothing was written")
    if os.path.lexists(folder) and not folder.is_dir():
        raise CommandError(f"{folder} is not a folder")

    key = _new_key(arguments.key_type)
    certificate = _self_signed(key, hosts) if arguments.self_signed else None
    text = _configuration(arguments.community, hosts[0], roles, pinning=arguments.self_signed)
    files = {CONFIGURATION: text.encode(), KEY: pki.key_pem(key)}
    if certificate:
        files[CERTIFICATE] = certificate.public_bytes(Encoding.PEM)
    else:
        files[REQUEST] = _certificate_request(key, hosts).public_bytes(Encoding.PEM)
    _write_all(folder, files)

    output = Output()
    output.print(f"Wrote {', '.join(files)} in {folder.absolute()}")
    output.print(f"{KEY} is the private key. Send it to no one.")
    if certificate is None:
        _print_for_ca(output, folder, hosts)
    _print_for_partners(output, arguments.community, hosts[0], roles, certificate)
    _print_next_steps(output, folder, roles, pinning=arguments.self_signed)
    return 0


def _write_all(folder: Path, files: Mapping[str, bytes]) -> None:
    """Create all of the files, or none if any of them cannot be written."""
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as undo:
        for name, data in files.items():
            path = folder / name
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if name == KEY else 0o644)
            undo.callback(path.unlink)
            with os.fdopen(descriptor, "wb") as file:
                file.write(data)
        undo.pop_all()


def _print_heading(output: Output, text: str) -> None:
    output.print()
    output.print(text, "bold")


def _print_for_ca(output: Output, folder: Path, hosts: list[str]) -> None:
    _print_heading(output, "Send to your CA")
    output.print(str(folder / REQUEST), prefix="  the request      ")
    output.print(", ".join(hosts), prefix="  for the names    ")
    output.print(
        "both clientAuth and serverAuth; some CAs drop one unless asked", prefix="  with the usages  "
    )


def _print_for_partners(
    output: Output, community: str, host: str, roles: Collection[str], certificate: x509.Certificate | None
) -> None:
    _print_heading(output, "Send to each partner, and ask for the same in return")
    output.print(f"urn:oid:{community}", prefix="  homeCommunityId  ")
    if "responding" in roles:
        output.print(str(_public_url("responding", host)), prefix="  gateway URL      ")
    output.print(host, prefix="  name to allow    ")
    if certificate is None:
        output.print(f"{AUTHORITY}, once you have it", prefix="  CA to trust      ")
        return
    output.print(
        f"{CERTIFICATE}, valid until {certificate.not_valid_after_utc:%Y-%m-%d}", prefix="  file to pin      "
    )
    output.print("its fingerprint, to compare by another channel than the file's:", prefix="  ")
    output.print(Peer.of(certificate).fingerprint, prefix="    ")


def _print_next_steps(output: Output, folder: Path, roles: Collection[str], *, pinning: bool) -> None:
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
    _print_heading(output, "Next")
    for number, step in enumerate(steps, 1):
        output.print(step, prefix=f"  {number}. ")


def _new_key(kind: str) -> pki.PrivateKey:
    if kind == "ecdsa":
        return ec.generate_private_key(ec.SECP256R1())
    return rsa.generate_private_key(65537, 3072)


def _common_name(hosts: Sequence[str]) -> str:
    """The first host name that fits in a Common Name, or else the first label of the first."""
    return next((host for host in hosts if len(host) <= _MAX_COMMON_NAME), hosts[0].partition(".")[0])


def _certificate_request(key: pki.PrivateKey, hosts: Sequence[str]) -> x509.CertificateSigningRequest:
    return (
        x509.CertificateSigningRequestBuilder()
        .subject_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, _common_name(hosts))]))
        .add_extension(x509.SubjectAlternativeName(map(pki.general_name, hosts)), critical=False)
        .add_extension(x509.ExtendedKeyUsage(pki.CLIENT_AND_SERVER), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )


def _self_signed(key: pki.PrivateKey, hosts: Sequence[str]) -> x509.Certificate:
    names = [pki.general_name(host) for host in hosts]
    return pki.issue(_common_name(hosts), names=names, days=_SELF_SIGNED_DAYS, key=key).certificate
