"""The files of the demo's communities: certificates, images, manifests and configurations. Blocking."""

import contextlib
import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from xcwado.cli.common import CommandError
from xcwado.cli.demo import pki
from xcwado.cli.demo.scenario import CHAIN, HOME, REPOSITORY, VIEWER, Community, DemoStudy
from xcwado.cli.manifest.publishing import file_name, publish_files
from xcwado.config.settings import Address, Tls
from xcwado.consumer.store import relative_path
from xcwado.manifests.model import ManifestError
from xcwado.net.server import bind, bound_address

_CLAIMS_FILE = ".xcwado-demo"
ANY_LOOPBACK_PORT = Address("127.0.0.1", 0)
_CONFIGURATION = """\
# {community.name}: {community.purpose}.
# Run it with: twistd -n xcwado --config {community.stem}.yaml
# The next `xcwado demo` in this folder replaces this file, so edit a copy.
community: urn:oid:{community.oid}

tls:
  certificate: certificates/{community.host}.pem
  key: certificates/{community.host}.key
  trust: certificates/ca.pem

{role}:
  listen: {listen}
  path: /wado
  allow: [{caller}]
{onward}
sources:
  {community.location}:
    folder: images/{community.stem}
    published: manifests/{community.stem}  # only what these list may leave

audit:
  spool: spool/{community.stem}
  source_id: {community.host}
  # The demo's own receiver. While that is not running, records wait in the spool.
  repositories: tls://{repository}

limits:
  shutdown_seconds: 2
"""


class Workspace:
    """The folder that the demo writes in, which may also hold the user's own files.

    A hidden file lists the names that the demo has claimed, so that a later run replaces only those.
    """

    def __init__(self, root: Path, claims: TextIO) -> None:
        self.root = root
        self._claims = claims
        claims.seek(0)
        self._ours = set(claims.read().splitlines())

    def claim(self, name: str) -> Path:
        """Return a path to write to, with its folder made. Raises CommandError if it is not the demo's."""
        path = self.root / name
        if path.is_symlink() or (name not in self._ours and os.path.lexists(path)):
            raise CommandError(f"{path} is not the demo's own: move it, or choose another --dir")
        if name not in self._ours:
            self._ours.add(name)
            print(name, file=self._claims, flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path


@contextlib.contextmanager
def open_workspace(folder: Path | None) -> Iterator[Workspace]:
    """Lock `folder` against other demos. Without one, use a temporary folder and remove it afterwards."""
    with contextlib.ExitStack() as stack:
        root = (folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="xcwado-")))).absolute()
        if root.exists() and not root.is_dir():
            raise CommandError(f"{root} is not a folder")
        root.mkdir(parents=True, exist_ok=True)
        claims = stack.enter_context((root / _CLAIMS_FILE).open("a+", encoding="utf-8", errors="replace"))
        try:
            fcntl.flock(claims, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CommandError(f"another demo is running in {root}") from None
        yield Workspace(root, claims)


@dataclass(frozen=True)
class Deployment:
    """The addresses, files and TLS identities that `deploy` has prepared."""

    addresses: Mapping[Community, Address]
    configurations: Mapping[Community, Path]
    manifests: Mapping[DemoStudy, Path]
    retrieved: Path
    repository: Tls
    viewer_files: tuple[Path, Path, Path]  # the CA, the certificate and the key

    @property
    def base_url(self) -> str:
        """The URL of the viewer's initiating gateway."""
        return _base_url(self.addresses[HOME])


def _base_url(address: Address) -> str:
    return f"https://{address}/wado"


def deploy(workspace: Workspace, studies: Sequence[DemoStudy], repository: Address) -> Deployment:
    """Write all that the gateways and the viewer need. `repository` is where audit records go."""
    configurations = {community: workspace.claim(f"{community.stem}.yaml") for community in CHAIN}
    addresses = _free_addresses()
    for community, path in configurations.items():
        workspace.claim(f"spool/{community.stem}")
        path.write_text(_configuration(community, addresses, repository), encoding="utf-8")
    manifests = {study: _publish(workspace, study) for study in studies}
    for study in studies:
        for sample in study.samples:  # or the consumer would find an earlier run's, and fetch nothing
            workspace.claim(f"retrieved/{relative_path(sample.key)}").unlink(missing_ok=True)

    authority = pki.issue("xcwado demo CA", authority=True)
    ca_file = workspace.claim("certificates/ca.pem")  # its key is never stored
    ca_file.write_bytes(authority.certificate.public_bytes(Encoding.PEM))
    for community in CHAIN:
        _save(workspace, community.host, pki.issue(community.host, authority))
    viewer = pki.issue(VIEWER, authority)
    return Deployment(
        addresses,
        configurations,
        manifests,
        workspace.root / "retrieved",
        _tls(pki.issue(REPOSITORY, authority), authority),
        (ca_file, *_save(workspace, VIEWER, viewer)),
    )


def _publish(workspace: Workspace, study: DemoStudy) -> Path:
    """Put the study in its community's folder, and return its manifest."""
    community = study.community
    for number, sample in enumerate(study.samples, 1):
        name = f"images/{community.stem}/{study.patient_id}/{number}.dcm"
        shutil.copyfile(sample.file, workspace.claim(name))
    manifest = workspace.claim(f"manifests/{community.stem}/{file_name(study.uid)}")
    manifest.unlink(missing_ok=True)
    try:
        publish_files((sample.file for sample in study.published), manifest.parent, community.location)
    except ManifestError as error:
        raise CommandError(f"patient {study.patient_id}'s study cannot be published: {error}") from None
    return manifest


def _free_addresses() -> dict[Community, Address]:
    """A free port for each gateway, chosen beforehand because the configurations name each other's."""
    with contextlib.ExitStack() as stack:
        return {c: bound_address(stack.enter_context(bind(ANY_LOOPBACK_PORT, c.name))) for c in CHAIN}


def _configuration(community: Community, addresses: Mapping[Community, Address], repository: Address) -> str:
    position = CHAIN.index(community)
    onward = ""
    if beyond := CHAIN[position + 1 :]:
        if community != HOME:
            onward += f"  federate: [{', '.join(other.oid for other in beyond)}]\n"
        onward += "\ncommunities:\n"
        for other in beyond:
            through = "" if other == beyond[0] else f", through {beyond[0].name}"
            onward += f"  {other.oid}:  # {other.name}{through}\n    url: {_base_url(addresses[beyond[0]])}\n"
    return _CONFIGURATION.format(
        community=community,
        role="initiating" if community == HOME else "responding",
        listen=addresses[community],
        caller=VIEWER if community == HOME else CHAIN[position - 1].host,
        onward=onward,
        repository=repository,
    )


def _save(workspace: Workspace, name: str, credential: pki.Credential) -> tuple[Path, Path]:
    workspace.claim(f"certificates/{name}.key")
    return credential.save(workspace.claim(f"certificates/{name}.pem").parent, name)


def _tls(credential: pki.Credential, authority: pki.Credential) -> Tls:
    return Tls(
        chain=(credential.certificate.public_bytes(Encoding.DER),),
        key=credential.key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption()),
        trust=(authority.certificate.public_bytes(Encoding.DER),),
    )
