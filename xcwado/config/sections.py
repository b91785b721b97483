"""A configuration's bytes to `Settings`: the top level, the listeners and `audit`."""

from collections.abc import Callable
from pathlib import Path

from xcwado.config import addresses, decoding, keys, nodes, values
from xcwado.config.entries import Entry, ProblemList, Section
from xcwado.config.errors import ConfigProblem, Invalid
from xcwado.config.files import Disk, Files
from xcwado.config.identities import Identities
from xcwado.config.limits import read_limits
from xcwado.config.reading import ParsedConfig
from xcwado.config.settings import (
    Address,
    AuditRepository,
    AuditSettings,
    BaseUrl,
    Listener,
    LogSettings,
    Role,
    Settings,
)
from xcwado.config.soap import check_awaiting, read_endpoint
from xcwado.config.tokens import read_tokens
from xcwado.config.upstreams import read_community, read_source
from xcwado.config.xds import read_xds, read_xds_path

_ROLES: dict[Role, tuple[str, ...]] = {
    "initiating": keys.INITIATING,
    "responding": keys.RESPONDING,
    "dicomweb": keys.DICOMWEB,
}
_RESOURCES = ("instances", "rendered", "thumbnail", "metadata", "frames", "bulkdata", "search")


def parse(data: bytes, file: Path, disk: Disk, shown_as: Path | None = None) -> Settings:
    """Parse the contents of the absolute path `file`, or raise ConfigError with every problem."""
    return read(data, file, disk, shown_as).require()


def read(data: bytes, file: Path, disk: Disk, shown_as: Path | None = None) -> ParsedConfig:
    report = ProblemList(shown_as or file)
    try:
        root = nodes.parse(decoding.decode(data))
        if root is None:
            raise Invalid("the file holds no settings")
    except Invalid as error:
        return ParsedConfig((ConfigProblem(report.file, error.line, "", str(error)),))
    return _read(Entry(report, root).section(keys.TOP), file, Files(disk, file.parent), report)


def _read(top: Section, file: Path, files: Files, report: ProblemList) -> ParsedConfig:
    own = top["community"].require(values.oid)
    identities = Identities(top["tls"], files)

    table = top["communities"].table(values.oid)
    # If a key of the table was unreadable, it may be the one that `federate` names.
    known = None if top["communities"].broken else {oid for oid, _ in table}
    communities = {}
    awaiting: list[Entry] = []
    for oid, entry in table:
        upstream = read_community(entry, files, identities, awaiting)
        if oid and oid == own:
            entry.reject('this is the gateway\'s own community; its archives go under "sources"')
        if oid and upstream:
            communities[oid] = upstream

    sources = {}
    for location, entry in top["sources"].table(values.location):
        source = read_source(entry, files, identities, awaiting)
        if location and source:
            sources[location] = source

    def federated(text: str) -> str:
        oid = values.oid(text)
        if oid == own:
            raise Invalid(f"{oid} is the gateway's own community, which is always served")
        if known is not None and oid not in known and not top["communities"].misplaced:
            raise Invalid(f'{oid} is not under "communities", so there is nowhere to relay to')
        return oid

    xds = read_xds(top["xds"], files, identities)
    audit = _audit(top["audit"], files, identities)
    limits = read_limits(top["limits"])
    # Last, so that `federated` knows of a "communities" that strayed into any other section.
    taken: dict[str, Address] = {}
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
    if workers > 1 and any(listener.xds_path for listener in listeners):
        top["workers"].reject('must be 1 with "xds_path", since only the worker that found a study knows it')
    staging = top["staging"].value(files.path)
    check_awaiting(awaiting, top, listeners, workers)
    settings = None
    if audit is not None:
        settings = Settings(
            file, own or "", audit, listeners, communities, sources, limits, workers, admin, log, staging, xds
        )
    secrets = tuple(files.secrets)
    return ParsedConfig(
        tuple(report.problems()), settings, identities.used, log.file, secrets, identities.top
    )


def _listen(section: Section, name: str, taken: dict[str, Address]) -> Address | None:
    listen = section["listen"].require(addresses.listen)
    if listen:
        for other, address in taken.items():
            if addresses.overlap(listen, address):
                section["listen"].reject(f'"{other}" already listens on {address}; choose another port')
        taken[name] = listen
    return listen


def _log(section: Section, files: Files) -> LogSettings:
    as_json = section["format"].value(values.one_of("text", "json")) == "json"
    return LogSettings("json" if as_json else "text", section["file"].value(files.path))


def _listeners(
    top: Section,
    files: Files,
    identities: Identities,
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
        path = section["path"].value(addresses.path) or ""
        soap_path, reply_to = read_endpoint(section, path) if "soap_path" in section else ("", ())
        xds_path = read_xds_path(section["xds_path"], path, top) if "xds_path" in section else ""
        public_url = section["public_url"].value(addresses.public_url)
        allow = _restriction(section["allow"], values.peer, "admit every certificate that is trusted")
        resources = _restriction(section["resources"], values.one_of(*_RESOURCES), "serve the default ones")
        federate = section["federate"].values(federated) if "federate" in section else ()
        balancers = section["proxy_protocol"].values(addresses.network)
        tokens = read_tokens(section["tokens"], files, identities)
        cors = section["cors"].values(addresses.origin)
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


def _restriction(entry: Entry, parse_item: Callable[[str], str], default: str) -> frozenset[str] | None:
    """A list that narrows a default. Deleting its last item must not bring the default back."""
    if entry.node is None:
        return None
    if entry.empty:
        entry.reject(f"is empty; list at least one, or remove this key to {default}")
    return frozenset(entry.values(parse_item))


def _audit(entry: Entry, files: Files, identities: Identities) -> AuditSettings | None:
    section = entry.section(keys.AUDIT)
    if not entry.given:
        entry.reject('the section "audit" is required, with a "spool" folder', lacks=["audit", "spool"])
        return None
    spool = section["spool"].require(files.path)
    source_id = section["source_id"].value(values.source_id)
    repositories: dict[BaseUrl, AuditRepository] = {}
    for item in section["repositories"].items():
        keyed = item.section(keys.REPOSITORY) if isinstance(item.node, nodes.YamlMap) else None
        url = (keyed["url"] if keyed else item).require(addresses.repository_url)
        write_draft = url is not None and url.scheme != "udp"
        tls = identities.resolve(keyed["tls"] if keyed else item.absent("tls"), needed=write_draft)
        if url in repositories:
            item.reject(f"{url} is listed twice")
        elif url:
            repositories[url] = AuditRepository(url, tls)
    return AuditSettings(spool, tuple(repositories.values()), source_id) if spool else None
