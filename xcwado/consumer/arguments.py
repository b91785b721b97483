"""Checking a caller's arguments, for the commands and the Python API alike. Blocking."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from xcwado.config import certificates, values
from xcwado.config.errors import Invalid, quoted
from xcwado.config.files import MAX_CERTIFICATE_BYTES
from xcwado.config.load import read_file
from xcwado.config.settings import BaseUrl, Limits, Tls
from xcwado.consumer.client import AllowedServers
from xcwado.consumer.credentials import ServerCredentials
from xcwado.consumer.outcome import ConsumerError
from xcwado.consumer.plan import PlannedRequest, WantedInstances, base_of
from xcwado.consumer.rad69.protocol import DEFAULT_DOCUMENTS, MAX_DOCUMENTS, Rad69Protocol
from xcwado.consumer.transfer import RetrieveProtocol
from xcwado.consumer.wado import WadoProtocol
from xcwado.dicom.syntaxes import EVERY_SYNTAX
from xcwado.dicom.uid import NUMERIC_UID, bare, is_token
from xcwado.manifests.model import Manifest, SeriesReference
from xcwado.manifests.reading import ManifestError, read_manifest
from xcwado.net.tls import TlsContext
from xcwado.refusal import StartError
from xcwado.text import printable

T = TypeVar("T")

File = str | os.PathLike[str]

DEFAULT_PARALLEL = 4
_MAX_PARALLEL = 64


@dataclass(frozen=True)
class ArgumentChecker:
    """A converter of arguments into checked values, reading any files that they name.

    Its methods raise ConsumerError, with a message that names the argument as `spell` gives it.
    """

    spell: Callable[[str], str]  # an argument's name, as this caller writes it
    limits: Limits
    credentials: Mapping[BaseUrl, ServerCredentials] = field(default_factory=dict)  # for `allowed_servers`

    def protocol(
        self, name: str, documents_per_request: int | None, transfer_syntax: Iterable[str]
    ) -> RetrieveProtocol:
        """Return the protocol of that name, with the arguments that only RAD-69 has."""
        spell = self.spell
        syntaxes = tuple(
            dict.fromkeys(self.value("transfer_syntax", text, _syntax) for text in transfer_syntax)
        )
        if name == "wado-rs":
            if syntaxes or documents_per_request is not None:
                option = spell("transfer_syntax" if syntaxes else "documents_per_request")
                raise ConsumerError(f"{option} needs {spell('protocol')} rad-69")
            return WadoProtocol()
        if name != "rad-69":
            raise ConsumerError(f"{spell('protocol')} must be wado-rs or rad-69")
        size = DEFAULT_DOCUMENTS if documents_per_request is None else documents_per_request
        if not 1 <= size <= MAX_DOCUMENTS:
            raise ConsumerError(f"{spell('documents_per_request')} must be from 1 to {MAX_DOCUMENTS}")
        return Rad69Protocol(size, syntaxes or EVERY_SYNTAX)

    def parallel(self, number: int) -> int:
        if not 1 <= number <= _MAX_PARALLEL:
            raise ConsumerError(f"{self.spell('parallel')} must be from 1 to {_MAX_PARALLEL}")
        return number

    def url(self, name: str, text: str) -> BaseUrl:
        return self.value(name, text, values.public_url)

    def identity(self, cert: File, key: File, ca: File) -> Tls:
        """Load the client certificate, its key and the trusted authorities."""
        chain = self._file("cert", cert, certificates.read_certificates)
        private = self._file("key", key, _unencrypted_key)
        if certificates.owner(chain, private) != 0:
            raise ConsumerError(
                f"{self.spell('key')} does not match the first certificate in {self.spell('cert')}"
            )
        return Tls(chain, private.private, self._file("ca", ca, certificates.read_certificates))

    def allowed_servers(self, gateway: BaseUrl, tls: Tls, allow_redirect: Iterable[str]) -> AllowedServers:
        others = tuple(self.url("allow_redirect", text) for text in allow_redirect)
        try:
            context = TlsContext(tls)
        except StartError as error:
            raise ConsumerError(str(error)) from None
        option = self.spell("allow_redirect")
        return AllowedServers(gateway, others, context, self.limits, option, credentials=self.credentials)

    def wanted(
        self,
        manifests: Iterable[File | bytes],
        *,
        community: str | None,
        location: str | None,
        study: str | None,
        series: str | None,
        instance: str | None,
        soap: bool = False,
        may_be_source: bool = False,
    ) -> list[WantedInstances]:
        """Return what to fetch: each series that the manifests list, or else what the UIDs name.

        `soap` means by RAD-69. A gateway needs the community for that (RAD TF-2 4.69.4.1.2), so it may be
        left out only if the server `may_be_source`.
        """
        spell, sources, needs_community = self.spell, list(manifests), not (soap and may_be_source)
        community = "" if community is None else self.value("community", community, values.oid)
        given = {"location": location, "study": study, "series": series, "instance": instance}
        location, study, series, instance = (
            "" if text is None else self.value(name, text, uid_in_url) for name, text in given.items()
        )
        if sources and (study or series or instance):
            raise ConsumerError("give either manifests or UIDs, not both")
        if sources:
            return [
                wanted
                for number, source in enumerate(sources, 1)
                for wanted in self._listed(source, number, community, location, needs_community)
            ]
        if not study:
            raise ConsumerError(f"give a manifest, or {spell('study')}")
        if instance and not series:
            raise ConsumerError(f"{spell('instance')} needs {spell('series')}")
        if soap and not instance:
            raise ConsumerError(
                "RAD-69 cannot ask for a whole study or series; give its manifest, "
                f"or {spell('series')} and {spell('instance')}"
            )
        if needs_community and not community:
            raise ConsumerError(f"{spell('study')} needs {spell('community')}")
        if not location:
            raise ConsumerError(f"{spell('study')} needs {spell('location')}")
        request = PlannedRequest(community, location, study, series, instance)
        return [WantedInstances(request, (instance,) if instance else ())]

    def _listed(
        self, source: File | bytes, number: int, community: str, location: str, needs_community: bool
    ) -> list[WantedInstances]:
        limit = self.limits.manifest_bytes
        try:
            data = source if isinstance(source, bytes) else read_file(Path(source), limit)
            manifest = read_manifest(data, limit)
            return self.series_of(manifest, community, location, needs_community=needs_community)
        except (ValueError, ManifestError) as error:  # Invalid, or a name that no file can have
            name = f"manifest {number}" if isinstance(source, bytes) else printable(os.fspath(source))
            raise ConsumerError(f"{name}: {error}") from None

    def series_of(
        self, manifest: Manifest, community: str, location: str, *, needs_community: bool = True
    ) -> list[WantedInstances]:
        """Return what to fetch for each series of a manifest. Unlike the other methods, this raises Invalid.

        `community` overrides the manifest's own, while `location` only fills a gap. With neither that nor a
        Retrieve Location UID, the series' Retrieve AE Title is the location.
        """
        if community := community or manifest.community:
            community = values.oid(community)
        elif needs_community:
            raise Invalid(f"it names no community; give one with {self.spell('community')}")
        return [self._series(manifest, series, community, location) for series in manifest.series]

    def _series(
        self, manifest: Manifest, series: SeriesReference, community: str, location: str
    ) -> WantedInstances:
        given = series.location or location
        place = uid_in_url(given) if given else next(filter(is_token, series.ae_titles), "")
        if not place:
            title = ", and its Retrieve AE Title cannot be put in a URL" if series.ae_titles else ""
            raise Invalid(
                f"series {uid_in_url(series.uid)} has no Retrieve Location UID{title}; "
                f"give one with {self.spell('location')}"
            )
        request = PlannedRequest(
            community,
            place,
            uid_in_url(series.study),
            uid_in_url(series.uid),
            "",
            base_of(series.retrieve_url),
        )
        return WantedInstances(
            request, tuple(uid_in_url(each.uid) for each in series.instances), manifest.patient
        )

    def value(self, name: str, text: str, parse: Callable[[str], T]) -> T:
        """Parse the argument `name`, turning Invalid into ConsumerError."""
        try:
            return parse(text.strip())
        except Invalid as error:
            raise ConsumerError(f"{self.spell(name)}: {error}") from None

    def _file(self, name: str, file: File, parse: Callable[[bytes], T]) -> T:
        try:
            return parse(read_file(Path(file), MAX_CERTIFICATE_BYTES))
        except ValueError as error:
            raise ConsumerError(f"{self.spell(name)}: {printable(os.fspath(file))}: {error}") from None


def checked_path(argument: str, file: File) -> Path:
    """Return the path, or raise ConsumerError if the system would refuse it as a name."""
    if "\0" in os.fspath(file):
        raise ConsumerError(f"{argument}: no file can have that name")
    return Path(file)


def uid_in_url(text: str) -> str:
    """Return the UID without any `urn:oid:`, or raise Invalid if it is not safe in a URL."""
    if not is_token(uid := bare(text, lenient=True)):
        raise Invalid(f"{quoted(text)} is not a UID, and cannot be put in a URL")
    return uid


def _syntax(text: str) -> str:
    if not NUMERIC_UID.match(text):
        raise Invalid(f"{quoted(text)} is not a UID")
    return text


def _unencrypted_key(data: bytes) -> certificates.PrivateKey:
    try:
        return certificates.read_key(data)
    except certificates.WrongPassword:
        raise Invalid("the key is encrypted, which only a configuration file can provide for") from None
