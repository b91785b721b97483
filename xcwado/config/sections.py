"""Reading a configuration into `Settings`: the top level, the listeners, `audit`, `log` and `limits`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from xcwado.config import decoding, keys, values, yaml_tree
from xcwado.config.entries import Entry, ProblemList, Section
from xcwado.config.errors import ConfigError, ConfigProblem, Invalid, quoted
from xcwado.config.files import ConfigFiles, Disk
from xcwado.config.identities import TlsIdentities
from xcwado.config.settings import (
    REPLIES,
    Address,
    AuditRepository,
    AuditSettings,
    BaseUrl,
    Folder,
    Limits,
    Listener,
    LogSettings,
    Role,
    ServiceUrl,
    Settings,
    SigningKey,
    Tls,
    TokenSettings,
    Upstream,
)
from xcwado.config.upstreams import (
    read_community,
    read_scopes,
    read_service_url,
    read_source,
    read_xds,
)

_ROLES: dict[Role, tuple[str, ...]] = {
    "initiating": keys.INITIATING,
    "responding": keys.RESPONDING,
    "dicomweb": keys.DICOMWEB,
}
_RESOURCES = ("instances", "rendered", "thumbnail", "metadata", "frames", "bulkdata", "search")


@dataclass(frozen=True)
class ParsedConfig:
    """The result of reading a configuration: its problems, and all that could be read in spite of them.

    If there are problems, the other fields lack whatever those concern. They are then fit only for finding
    further problems, never for running a node.
    """

    problems: tuple[ConfigProblem, ...]
    settings: Settings | None = None  # None if not even the spool is known
    identities: tuple[tuple[str, Tls], ...] = ()  # each with the key of the section that uses it
    log_file: Path | None = None
    secrets: tuple[Path, ...] = ()  # the files that hold keys, passwords and tokens
    identity: Tls | None = None  # the top-level one, which may trust nobody

    def require(self) -> Settings:
        """The settings. Raises ConfigError if there is any problem."""
        if self.problems:
            raise ConfigError(self.problems)
        assert self.settings is not None
        return self.settings


def read(data: bytes, file: Path, disk: Disk, shown_as: Path | None = None) -> ParsedConfig:
    """Parse the contents of the absolute path `file`. Messages call it `shown_as`, if that is given."""
    problems = ProblemList(shown_as or file)
    try:
        root = yaml_tree.parse(decoding.decode(data))
        if root is None:
            raise Invalid("the file holds no settings")
    except Invalid as error:
        return ParsedConfig((ConfigProblem(problems.file, error.line, "", str(error)),))
    return _read(Entry(problems, root).section(keys.TOP), file, ConfigFiles(disk, file.parent), problems)


def _read(top: Section, file: Path, files: ConfigFiles, problems: ProblemList) -> ParsedConfig:
    own = top["community"].require(values.oid)
    identities = TlsIdentities(top["tls"], files)

    table = top["communities"].table(values.oid)
    # If a key of the table was unreadable, it may be the one that `federate` names.
    known = None if top["communities"].broken else {oid for oid, _ in table}
    communities = {}
    reply_urls: list[Entry] = []
    for oid, entry in table:
        upstream = read_community(entry, files, identities, reply_urls)
        if oid and oid == own:
            entry.reject('this is the gateway\'s own community; its archives go under "sources"')
        if oid and upstream:
            communities[oid] = upstream

    sources = _sources(top["sources"], files, identities, reply_urls)

    def federated(text: str) -> str:
        oid = values.oid(text)
        if oid == own:
            raise Invalid(f"{oid} is the gateway's own community, which is always served")
        if known is not None and oid not in known and not top["communities"].misplaced:
            raise Invalid(f'{oid} is not under "communities", so there is nowhere to relay to')
        return oid

    xds = read_xds(top["xds"], files, identities)
    audit = _audit(top["audit"], files, identities)
    limits = _limits(top["limits"])
    # Last, so that `federated` knows of a "communities" that strayed into any other section.
    taken: dict[str, Address] = {}  # listening addresses, by section
    listeners = _listeners(top, files, identities, federated, taken)
    if (
        not top["dicomweb"].empty
        and top["sources"].empty
        and not any(listener.xds_path for listener in listeners)
        and not (top["xds"].given and (top["dicomweb"].broken or top["tls"].broken))
        and not (top["sources"].broken or top["sources"].misplaced)
    ):
        top["dicomweb"].reject('there is nothing to serve: "sources" is empty')
    admin = None if top["admin"].empty else _listen(top["admin"].section(keys.ADMIN), "admin", taken)
    log = _log(top["log"].section(keys.LOG), files)
    workers = top["workers"].value(values.workers) or 1
    staging = top["staging"].value(files.path)
    _check_reply_urls(reply_urls, top, listeners)
    settings = None
    if audit is not None:
        settings = Settings(
            file, own or "", audit, listeners, communities, sources, limits, workers, admin, log, staging, xds
        )
    secrets = tuple(files.secrets)
    return ParsedConfig(
        tuple(problems.in_order()), settings, identities.used, log.file, secrets, identities.top
    )


def _sources(
    entry: Entry, files: ConfigFiles, identities: TlsIdentities, reply_urls: list[Entry]
) -> dict[str, Upstream | Folder]:
    table, sources = entry.table(values.location), {}
    named = {location: location for location, _ in table}  # each key and AE title, and the source it means
    for location, item in table:
        source = read_source(item, files, identities, reply_urls)
        if location and source:
            sources[location] = source
            for title in source.ae_titles:
                if (other := named.setdefault(title, location)) != location:
                    item.reject(f"the AE title {quoted(title)} also names the source {other}")
    return sources


def _listeners(
    top: Section,
    files: ConfigFiles,
    identities: TlsIdentities,
    federated: Callable[[str], str],
    taken: dict[str, Address],
) -> tuple[Listener, ...]:
    listeners = []
    for role, names in _ROLES.items():
        if top[role].empty:
            continue
        section = top[role].section(names)
        listen = _listen(section, role, taken)
        tls = identities.resolve(section["tls"])
        path = section["path"].value(values.path) or ""
        soap_path, reply_to = _soap_endpoint(section, path) if "soap_path" in section else ("", ())
        xds_path = _xds_path(section["xds_path"], path, top) if "xds_path" in section else ""
        public_url = section["public_url"].value(values.public_url)
        allow = _restriction(section["allow"], values.peer, "admit every certificate that is trusted")
        resources = _restriction(section["resources"], values.one_of(*_RESOURCES), "serve the default ones")
        federate = section["federate"].values(federated) if "federate" in section else ()
        balancers = section["proxy_protocol"].values(values.network)
        tokens = _tokens(section["tokens"], files, identities)
        cors = section["cors"].values(values.origin)
        optional = section["client_certificate"].value(values.one_of("required", "optional")) == "optional"
        if optional and not section["tokens"].given:
            message = 'can be "optional" only together with "tokens", or anyone could read images'
            section["client_certificate"].reject(message)
        if listen and tls:
            listeners.append(
                Listener(
                    role=role,
                    listen=listen,
                    tls=tls,
                    path=path,
                    public_url=public_url,
                    allow=allow,
                    resources=resources
                    or (frozenset(_RESOURCES) if role == "dicomweb" else Listener.resources),
                    federate=frozenset(federate),
                    proxy_protocol=balancers,
                    tokens=tokens,
                    cors=frozenset(cors),
                    certificate_optional=optional and tokens is not None,
                    soap_path=soap_path,
                    reply_to=reply_to,
                    xds_path=xds_path,
                )
            )
    return tuple(listeners)


def _listen(section: Section, name: str, taken: dict[str, Address]) -> Address | None:
    listen = section["listen"].require(values.listen)
    if listen:
        for other, address in taken.items():
            if values.overlap(listen, address):
                section["listen"].reject(f'"{other}" already listens on {address}; choose another port')
        taken[name] = listen
    return listen


def _restriction(entry: Entry, parse_item: Callable[[str], str], default: str) -> frozenset[str] | None:
    """A list that narrows a default. Deleting its last item must not bring the default back."""
    if entry.node is None:
        return None
    if entry.empty:
        entry.reject(f"is empty; list at least one, or remove this key to {default}")
    return frozenset(entry.values(parse_item))


def _soap_endpoint(section: Section, path: str) -> tuple[str, tuple[BaseUrl, ...]]:
    """`soap_path` and `reply_to` of a listener that serves WADO-RS at `path`."""

    def soap_path(text: str) -> str:
        found = values.path(text)
        if not found:
            raise Invalid("cannot be the root; expected a path such as /xcai")
        if path in (found, found + REPLIES):
            raise Invalid(f'{path} is this listener\'s "path"; SOAP needs one of its own, such as /xcai')
        return found

    endpoint = section["soap_path"].value(soap_path)
    reply_to = section["reply_to"].values(values.public_url)
    if reply_to and not endpoint and not section["soap_path"].broken:
        section["reply_to"].reject('needs "soap_path" on the same listener', lacks=["soap_path"])
    return endpoint or "", reply_to


def _xds_path(entry: Entry, path: str, top: Section) -> str:
    """The `xds_path` of the listener that serves plain DICOMweb at `path`."""

    def xds_path(text: str) -> str:
        found = values.path(text)
        if not found:
            raise Invalid("cannot be the root; expected a path such as /xds")
        if f"{path}/".startswith(f"{found}/"):
            raise Invalid(f'would hide this listener\'s "path", {path}; choose another, such as /xds')
        return found

    found = entry.value(xds_path)
    if found and not top["xds"].given:
        entry.reject('needs the section "xds", which names the registry', lacks=["xds"])
    return found or ""


def _tokens(entry: Entry, files: ConfigFiles, identities: TlsIdentities) -> TokenSettings | None:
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
    scopes = read_scopes(section["scopes"])
    signing = _signing_keys(section, files, identities)
    return TokenSettings(issuer, audiences, signing, scopes) if issuer and audiences and signing else None


def _signing_keys(
    section: Section, files: ConfigFiles, identities: TlsIdentities
) -> tuple[SigningKey, ...] | ServiceUrl | None:
    place = section["jwks"].require(str)
    if place is None:
        return None
    if "://" in place:
        return read_service_url(section["jwks"], section["tls"], identities)
    if section["tls"].node:
        section["tls"].reject('has no use here, since "jwks" is a file')
    return section["jwks"].value(files.signing_keys)


def _check_reply_urls(reply_urls: Sequence[Entry], top: Section, listeners: Sequence[Listener]) -> None:
    """Check that an asynchronous SOAP answer has a listener to arrive at."""
    # A listener with a problem of its own may be the one with `soap_path`.
    unsure = any(top[name].broken or top[name].misplaced for name in ("initiating", "responding", "tls"))
    for entry in reply_urls[:1]:  # one change mends them all
        if not unsure and not any(listener.soap_path for listener in listeners):
            message = f'the answer arrives at SOAP_PATH{REPLIES}, but no listener has "soap_path"'
            entry.reject(message, lacks=["soap_path"])


def _audit(entry: Entry, files: ConfigFiles, identities: TlsIdentities) -> AuditSettings | None:
    section = entry.section(keys.AUDIT)
    if not entry.given:
        entry.reject('the section "audit" is required, with a "spool" folder', lacks=["audit", "spool"])
        return None
    spool = section["spool"].require(files.path)
    source_id = section["source_id"].value(values.source_id)
    repositories: dict[BaseUrl, AuditRepository] = {}
    for item in section["repositories"].items():
        keyed = item.section(keys.REPOSITORY) if isinstance(item.node, yaml_tree.YamlMap) else None
        url = (keyed["url"] if keyed else item).require(values.repository_url)
        uses_tls = url is not None and url.scheme != "udp"
        tls = identities.resolve(keyed["tls"] if keyed else item.absent("tls"), needed=uses_tls)
        if url in repositories:
            item.reject(f"{url} is listed twice")
        elif url:
            repositories[url] = AuditRepository(url, tls)
    return AuditSettings(spool, tuple(repositories.values()), source_id) if spool else None


def _log(section: Section, files: ConfigFiles) -> LogSettings:
    as_json = section["format"].value(values.one_of("text", "json")) == "json"
    return LogSettings("json" if as_json else "text", section["file"].value(files.path))


def _limits(entry: Entry) -> Limits:
    overrides: dict[str, Any] = {}
    for name, each in entry.section(keys.LIMITS).items():
        if (value := each.value(partial(values.limit, name))) is not None:
            overrides[name] = value
    if "xds_study_seconds" in overrides:  # whoever sets only this means that a study can be had no longer
        overrides.setdefault("xds_link_seconds", overrides["xds_study_seconds"])
    return Limits(**overrides)
