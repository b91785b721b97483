"""The `xds` section, and the endpoint that serves it."""

from xcwado.config import addresses, keys, values
from xcwado.config.entries import Entry, Section
from xcwado.config.errors import Invalid
from xcwado.config.files import Files
from xcwado.config.identities import Identities
from xcwado.config.settings import BaseUrl, OAuthClient, Upstream, XdsSettings
from xcwado.config.upstreams import read_credentials, url_reader


def read_xds(entry: Entry, files: Files, identities: Identities) -> XdsSettings | None:
    if entry.node is None:
        return None
    section = entry.section(keys.XDS)
    base_url = url_reader(section)
    registry = section["registry"].require(base_url)
    default = section["default_repository"].value(base_url)
    urls = {name: each.require(base_url) for name, each in section["repositories"].table(values.oid)}
    if not urls and not section["repositories"].broken and not section["default_repository"].given:
        message = 'needs at least one "repositoryUniqueId: URL", unless there is a "default_repository"'
        section["repositories"].reject(message, lacks=["repositories"])
    domain = section["patient_domain"].require(values.oid)
    names = section["patient_domain_names"].values(str)
    encrypted = any(url and url.scheme == "https" for url in (registry, default, *urls.values()))
    tls = identities.resolve(section["tls"], needed=encrypted)
    credentials = read_credentials(section["credentials"], files, identities)

    def upstream(url: BaseUrl) -> Upstream:
        return Upstream(
            url,
            tls if url.scheme == "https" else None,
            authorization=credentials if isinstance(credentials, bytes) else None,
            oauth=credentials if isinstance(credentials, OAuthClient) else None,
            soap=True,
        )

    if registry is None or domain is None:
        return None
    repositories = {name: upstream(url) for name, url in urls.items() if name and url}
    return XdsSettings(
        upstream(registry), repositories, domain, names, upstream(default) if default else None
    )


def read_xds_path(entry: Entry, path: str, top: Section) -> str:
    """Of the listener that serves plain DICOMweb at `path`."""

    def xds_path(text: str) -> str:
        found = addresses.path(text)
        if not found:
            raise Invalid("cannot be the root; expected a path such as /xds")
        if f"{path}/".startswith(f"{found}/"):
            raise Invalid(f'would hide this listener\'s "path", {path}; choose another, such as /xds')
        return found

    found = entry.value(xds_path)
    if found and not top["xds"].given:
        entry.reject('needs the section "xds", which names the registry', lacks=["xds"])
    return found or ""
