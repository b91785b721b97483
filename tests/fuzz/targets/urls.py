"""Request targets, their queries, and links from outside."""

from urllib.parse import parse_qs, unquote, urlsplit

from tests.fuzz.target import LIMITS, expect, target, text_of
from xcwado.backends.base import BackendHead
from xcwado.config.values import upstream_url
from xcwado.consumer.plan import InstanceKey, base_of
from xcwado.consumer.store import relative_path
from xcwado.dicomweb import links
from xcwado.dicomweb.rendering import lay_out, parse_options, unmet_parameters
from xcwado.dicomweb.sealing import LinkSeal
from xcwado.dicomweb.uri import parse_resource, parse_target
from xcwado.gateway.links import LinkRewriter, PublicNames
from xcwado.refusal import Refusal

_IDS = "/wado/homeCommunityId/2.999.1/RetrieveLocationUID/2.999.1.1"
_INSTANCE = "/studies/1.2/series/1.2.3/instances/1.2.3.4"
_SOURCE = upstream_url("https://pacs.test:8443/rs")
_PUBLIC = "https://gateway.test/wado"
_SEAL = LinkSeal(b"a private key", "responding")
_ASKED = parse_target(f"{_IDS}{_INSTANCE}/metadata".encode(), "/wado")
_DISGUISE = PublicNames(_PUBLIC, _ASKED, True, True, "gateway", ["pacs.test"], _SEAL)
_SEALED_LINK = f"{_SOURCE}/blob?id={'7' * 150}"


def _stays_in_place(path):
    return not {".", ".."} & set(unquote(path).replace("\\", "/").split("/"))


@target(
    _IDS + _INSTANCE,
    f"{_IDS}{_INSTANCE}/frames/1,2/rendered?viewport=64,64&RetrieveURL=https%3A%2F%2Fpacs.test%2Frs",
    f"https://gateway.test{_IDS}{_INSTANCE}/bulkdata/7FE00010",
    "/wado/homeCommunityId=urn%3Aoid%3A2.999.1/RetrieveLocationUID=1.1/study/1.2/metadata/",
    "/wado/studies/1.2/series?homeCommunityId=urn:oid:2.999.1&retrievelocationuid=1.1&Modality=CT",
    refusals=Refusal,
    largest=LIMITS.url_bytes,
)
def request_url(data):
    found = parse_target(data, "/wado")
    sent_on = found.location_path + found.resource.path
    expect(_stays_in_place(sent_on), "the path that is sent on has a dot segment")
    expect(parse_resource(found.resource.path) == found.resource, "the path that is sent on reads otherwise")
    expect(
        all(0x20 < byte < 0x7F for byte in sent_on.encode() + found.source_query), "it is not safe to send"
    )
    return found


@target(
    "window=40,400,linear&viewport=512,256&quality=80",
    "window=-1.5e2,.5,LINEAR_EXACT&viewport=64,64,10,10.5,-20,",
    refusals=Refusal,
    largest=LIMITS.url_bytes,
)
def rendering_parameters(data):
    parameters = parse_qs(data.decode("latin-1"), keep_blank_values=True)
    unmet_parameters(parameters)
    options = parse_options(parameters)
    layout = lay_out(300, 200, options.viewport)
    left, top, right, bottom = layout.box
    expect(0 <= left < right <= 300 and 0 <= top < bottom <= 200, "the region is not inside the image")
    if options.viewport:
        width, height = layout.size
        expect(width <= options.viewport.width and height <= options.viewport.height, "it does not fit")
    return layout


@target(
    f"{_SOURCE}{_INSTANCE}?a=b",
    "../1.3/series/1.4",
    "//pacs.test:8443/rs/studies/1%2E2",
    largest=LIMITS.header_bytes,
)
def redirect(data):
    found = links.follow(data.decode("latin-1"), f"{_SOURCE}/studies/1.2/", [_SOURCE])
    if found:
        path = found[1].partition("?")[0]
        expect(f"{path}/".startswith("/rs/") and _stays_in_place(path), "it leaves the configured base")
    return found


@target(
    f"{_SOURCE}/studies/1.2", "pacs.test:8443/rs/", f" {_SOURCE}{_INSTANCE}?a#b", largest=LIMITS.url_bytes
)
def retrieve_url(data):
    text = text_of(data)
    found = links.matches_base(text, [_SOURCE]), base_of(text)
    return any(found) and found


@target(
    f"{_SOURCE}{_INSTANCE}/bulk/7fe00010",
    "series/1.3/instances/1.4/bulkdata/00420011?offset=1#a",
    f"http://[::1]/study/x{_IDS}{_INSTANCE}/frames/1",
    "../../blob?id=7",
    largest=LIMITS.header_bytes,
)
def bulk_data_link(data):
    link = LinkRewriter(
        _DISGUISE, BackendHead(200, {}, source_url=lambda: f"{_SOURCE}{_INSTANCE}/metadata")
    ).bulk_data(text_of(data))
    expect(link.startswith(f"{_PUBLIC}/") and _stays_in_place(urlsplit(link).path), "it leaves the gateway")
    return link


@target(_SEAL.seal(_IDS, _SEALED_LINK, *_ASKED.resource[2:]), refusals=Refusal, largest=LIMITS.url_bytes)
def sealed_link(data):
    resource = parse_resource(data.decode("latin-1"))
    if link := _SEAL.open(_IDS, resource):
        expect(link == _SEALED_LINK, "a link that was never sealed opens")
        expect(resource[2:] == _ASKED.resource[2:], "the link opens under another instance")
    return link


@target("1.2 1.2.3 1.2.3.4", "../a CON /etc/x")
def file_name(data):
    """The name under which the consumer stores an instance."""
    study, series, instance, *_ = *text_of(data).split(" ", 2), "", ""
    names = relative_path(InstanceKey(study, series, instance)).split("/")
    plain = all(name.isprintable() and 0 < len(name) < 256 and name[0] not in ".-" for name in names)
    expect(len(names) == 3 and plain, "it is not three plain names")
    return names
