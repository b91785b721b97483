"""The settings of a node, as frozen values.

Settings hold the contents of the key, certificate and secret files that the configuration names, so
nothing reads those files again. They can be compared, and pickled for a worker process.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import Literal

KIB = 1024
MIB = 1024 * KIB
GIB = 1024 * MIB

Network = IPv4Network | IPv6Network
Role = Literal["initiating", "responding", "dicomweb"]

REPLIES = "/replies"  # the path, under a `soap_path`, at which asynchronous SOAP answers arrive


@dataclass(frozen=True)
class Tls:
    """One TLS identity and whom it trusts. Everything is DER; the key is unencrypted PKCS #8."""

    chain: tuple[bytes, ...] = field(repr=False)  # leaf first
    key: bytes = field(repr=False)
    trust: tuple[bytes, ...] = field(default=(), repr=False)
    pins: tuple[bytes, ...] = field(default=(), repr=False)
    crls: tuple[bytes, ...] = field(default=(), repr=False)
    server_name: str | None = None  # the name to expect of a server, in place of its URL's host


@dataclass(frozen=True)
class Address:
    """A host and a port."""

    host: str  # lower-case ASCII; an IPv6 address has no brackets
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


DEFAULT_PORTS = {"https": 443, "http": 80, "tls": 6514, "udp": 514}


@dataclass(frozen=True)
class BaseUrl:
    """A URL in normal form, with no query, to which paths are appended."""

    scheme: str  # a key of DEFAULT_PORTS
    address: Address
    path: str = ""  # ASCII, percent-encoded; empty, or with a leading and no trailing slash

    @property
    def authority(self) -> str:
        """The host, and the port unless it is the scheme's own."""
        return str(self.address).removesuffix(f":{DEFAULT_PORTS[self.scheme]}")

    def __str__(self) -> str:
        return f"{self.scheme}://{self.authority}{self.path}"


@dataclass(frozen=True)
class ServiceUrl:
    """One exact https:// URL of an authorization server."""

    base: BaseUrl
    tls: Tls
    suffix: str = ""  # a trailing slash and a query, which a BaseUrl cannot hold

    @property
    def url(self) -> str:
        return f"{self.base}{self.suffix}"


@dataclass(frozen=True)
class SigningKey:
    """A key that tokens may be signed with."""

    id: str | None
    algorithms: frozenset[str]  # fixed by the key, so that a token cannot choose how the key is read
    members: tuple[tuple[str, str], ...] = field(repr=False)  # of its JWK

    @property
    def secret(self) -> bool:
        return ("kty", "oct") in self.members


@dataclass(frozen=True)
class TokenSettings:
    """A listener's requirements of a bearer token."""

    issuer: str
    audiences: tuple[str, ...]  # a token must name one
    keys: tuple[SigningKey, ...] | ServiceUrl
    scopes: tuple[str, ...] = ()  # a token must have all


@dataclass(frozen=True)
class OAuthClient:
    """This node's registration as a client of an authorization server (RFC 6749, 4.4)."""

    endpoint: ServiceUrl
    id: str
    secret: str = field(repr=False)
    scopes: tuple[str, ...] = ()
    resource: str | None = None  # RFC 8707


@dataclass(frozen=True)
class Listener:
    """The settings of one role's HTTPS port: where it listens, whom it admits and what it serves."""

    role: Role
    listen: Address  # the host is an IP address; port 0 takes any free port
    tls: Tls
    path: str = ""  # as BaseUrl.path
    public_url: BaseUrl | None = None
    # Lower-cased certificate names, and "sha256:" with 64 hex digits. None admits all that `tls` trusts.
    allow: frozenset[str] | None = None
    resources: frozenset[str] = frozenset({"instances", "rendered"})
    federate: frozenset[str] = frozenset()  # bare OIDs; responding only
    proxy_protocol: tuple[Network, ...] = ()  # the load balancers whose PROXY headers are believed
    tokens: TokenSettings | None = None
    cors: frozenset[str] = frozenset()  # origins, as a browser writes them
    certificate_optional: bool = False  # only with `tokens`
    soap_path: str = ""  # as `path`; empty for no SOAP endpoint
    reply_to: tuple[BaseUrl, ...] = ()  # an asynchronous answer may go to an address at or under one
    xds_path: str = ""  # as `path`; empty for no XDS-I Backend endpoint; dicomweb only


@dataclass(frozen=True)
class Upstream:
    """The settings of a server that this node calls: an archive, a gateway, or an XDS actor."""

    url: BaseUrl
    tls: Tls | None  # None only if the URL and all aliases are http://
    aliases: tuple[BaseUrl, ...] = ()  # other URLs of the same service
    redirect: bool = False  # sources only: answer with a 307 to it, in place of relaying
    forward_headers: tuple[bytes, ...] = ()  # lower-cased names
    authorization: bytes | None = field(default=None, repr=False)  # the whole header value
    accept_quoting: Literal["keep", "quoted", "unquoted"] = "keep"
    published: Path | None = None  # sources only: a folder of manifests
    oauth: OAuthClient | None = None  # in place of `authorization`
    soap: bool = False  # RAD-75 to a community, RAD-69 to a source
    manifests: Path | None = None  # SOAP only: says what a study or series holds, and restricts nothing
    reply_url: BaseUrl | None = None  # SOAP only: the ReplyTo of an asynchronous exchange
    documents_per_request: int | None = None  # SOAP only; None halves a request that is refused as a whole
    ae_titles: tuple[str, ...] = ()  # sources only: the Retrieve AE Titles by which manifests name it


@dataclass(frozen=True)
class Folder:
    """The settings of a source that is a folder of DICOM files, which the node serves itself."""

    path: Path
    published: Path | None = None  # a folder of manifests; only what they list is served
    index: Path | None = None  # None: see Settings.index_file
    ae_titles: tuple[str, ...] = ()  # the Retrieve AE Titles by which manifests name it


@dataclass(frozen=True)
class XdsSettings:
    """The settings of an XDS affinity domain, whose registry and repositories hold manifests."""

    registry: Upstream
    repositories: Mapping[str, Upstream]  # by repositoryUniqueId
    patient_domain: str  # a bare OID
    domain_names: tuple[str, ...] = ()  # other spellings of it, as an Issuer of Patient ID
    default_repository: Upstream | None = None  # for any other id, as an XCA Initiating Gateway is

    @property
    def upstreams(self) -> dict[str, Upstream]:
        """The registry and the repositories, by the configuration key that names each."""
        found = {"xds.registry": self.registry}
        found |= {f"xds.repositories.{name}": place for name, place in self.repositories.items()}
        return found | (
            {"xds.default_repository": self.default_repository} if self.default_repository else {}
        )

    def is_domain(self, issuer: str) -> bool:
        """Whether this Issuer of Patient ID means the domain's own patient ids."""
        return issuer.lower().removeprefix("urn:oid:") == self.patient_domain or issuer in self.domain_names


@dataclass(frozen=True)
class AuditRepository:
    """An Audit Record Repository, to which records are sent by syslog or as a FHIR feed."""

    url: BaseUrl
    tls: Tls | None  # None for UDP


@dataclass(frozen=True)
class AuditSettings:
    """The settings of the audit trail: the spool's folder, and where its records are sent."""

    spool: Path
    repositories: tuple[AuditRepository, ...] = ()
    source_id: str | None = None  # AuditSourceID; None takes the host's name


@dataclass(frozen=True)
class LogSettings:
    """The settings of the request log."""

    format: Literal["text", "json"] = "text"
    file: Path | None = None  # None: with twistd's own log


@dataclass(frozen=True)
class Limits:
    """The sizes, counts and times that bound a node's work.

    Each field is a key of the `limits` section, so renaming one breaks configurations. The end of its name
    tells `values.limit` its unit.
    """

    url_bytes: int = 8 * KIB
    header_bytes: int = 64 * KIB  # all headers of a request, or of an upstream's reply
    header_seconds: float = 10  # for a caller to send a request's headers
    idle_seconds: float = 60  # a kept-alive connection with no request, in either direction
    boundary_bytes: int = 256
    part_header_bytes: int = 16 * KIB
    dicom_header_bytes: int = 8 * MIB  # searched for the patient, in each instance
    dicom_depth: int = 64
    patients: int = 1000  # different patients in one reply
    patient_seconds: float = 120  # for which an instance's patient is remembered; 0 to ask every time
    connect_seconds: float = 10  # connection and handshake, in either direction
    first_byte_seconds: float = 120
    silence_seconds: float = 60
    stalled_reader_seconds: float = 120
    connections: int = 4096
    upstream_transfers: int = 64
    upstream_queue: int = 1024
    queue_seconds: float = 30
    hops: int = 8
    redirects: int = 5
    spool_bytes: int = 2 * GIB
    record_bytes: int = 8000
    reconnect_seconds: float = 30
    rescan_seconds: float = 10  # between scans of a folder of images or manifests
    manifest_bytes: int = 64 * MIB
    manifest_cache_bytes: int = 64 * MIB  # parsed manifests: those from XDS in the store, and any in memory
    xds_entries: int = 1000  # in one answer of a registry
    xds_studies: int = 10_000  # found by searches, and remembered for retrievals
    xds_study_seconds: float = 3600  # for which the registry's word on one is relied on
    xds_link_seconds: float = 30 * 24 * 3600  # for which its patient is remembered, to ask the registry again
    frame_bytes: int = 256 * MIB  # one frame that a folder source decodes
    decoding_bytes: int = 512 * MIB  # for all the frames and pictures that one worker is making
    search_results: int = 1000  # in one answer of our own making
    search_depth: int = 20_000  # results read from one source for one search
    result_bytes: int = MIB  # one search result from a source
    fold_seconds: float = 10  # small accesses to one study share a record for this long; 0 for never
    soap_bytes: int = 32 * MIB  # the XML of one message, inline images apart
    soap_instances: int = 100_000  # named in one message
    xml_depth: int = 64
    soap_parallel: int = 8  # requests at once to one WADO-RS upstream, for one SOAP request
    staging_bytes: int = 16 * GIB  # shared out among the workers
    reply_seconds: float = 900  # for an asynchronous answer to arrive
    reply_attempts: int = 6  # to post an asynchronous answer
    pending_replies: int = 64  # asynchronous requests that the node has accepted and not yet answered
    shutdown_seconds: float = 30


@dataclass(frozen=True)
class Settings:
    """The whole configuration of one node."""

    file: Path  # absolute, as is every path here
    community: str  # a bare OID
    audit: AuditSettings
    listeners: tuple[Listener, ...] = ()
    communities: Mapping[str, Upstream] = field(default_factory=dict)  # by bare OID
    sources: Mapping[str, Upstream | Folder] = field(default_factory=dict)  # by RetrieveLocationUID
    limits: Limits = Limits()
    workers: int = 1
    admin: Address | None = None  # where health and metrics are served
    log: LogSettings = LogSettings()
    staging: Path | None = None  # None: see staging_folder
    xds: XdsSettings | None = None

    @property
    def is_consumer_only(self) -> bool:
        """Whether it has nothing that only a running node would use, and so is for `find` and `retrieve`."""
        return not (self.listeners or self.communities or self.sources or self.admin)

    def source_named(self, location: str) -> str:
        """The key of the source that has `location` as its key or as an AE title; empty if none has."""
        if location in self.sources:
            return location
        return next((key for key, source in self.sources.items() if location in source.ae_titles), "")

    @property
    def staging_folder(self) -> Path:
        """Where images wait for a SOAP answer. By default it is in the spool, which is private too."""
        return self.staging or self.audit.spool / "staging"

    @property
    def manifest_store(self) -> Path:
        """The SQLite file in which the workers share manifests and the results of XDS searches."""
        return self.audit.spool / "index" / "manifests.sqlite3"

    def index_file(self, folder: Folder) -> Path:
        """The file of a folder's index.

        By default it is in the spool, which is private, writable, and outside the images.
        """
        name = sha256(os.fsencode(os.path.normpath(folder.path))).hexdigest()[:16]
        return folder.index or self.audit.spool / "index" / f"{name}.sqlite3"

    @property
    def services(self) -> dict[str, ServiceUrl]:
        """The URLs of authorization servers, by the key of the section that names each."""
        found = {}
        for listener in self.listeners:
            if listener.tokens and isinstance(listener.tokens.keys, ServiceUrl):
                found[f"{listener.role}.tokens"] = listener.tokens.keys
        for section, places in (("communities", self.communities), ("sources", self.sources)):
            for name, place in places.items():
                if isinstance(place, Upstream) and place.oauth:
                    found[f"{section}.{name}.credentials"] = place.oauth.endpoint
        if self.xds and self.xds.registry.oauth:
            found["xds.credentials"] = self.xds.registry.oauth.endpoint
        return found

    @property
    def identities(self) -> set[Tls]:
        """Every TLS identity that is in use."""
        users: tuple[Listener | Upstream | AuditRepository | ServiceUrl, ...] = (
            *self.listeners,
            *self.communities.values(),
            *(source for source in self.sources.values() if isinstance(source, Upstream)),
            *(self.xds.upstreams.values() if self.xds else ()),
            *self.audit.repositories,
            *self.services.values(),
        )
        return {user.tls for user in users if user.tls is not None}
