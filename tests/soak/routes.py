"""The ways through the three gateways, and what each can be asked for. `rig.py` builds them."""

from typing import NamedTuple

from tests.soak.studies import STUDIES

NEAR, FAR, THIRD = "2.999.1", "2.999.2", "2.999.3"
GATEWAYS = {NEAR: "near", FAR: "far", THIRD: "third"}
WITH_WORKERS = (NEAR, FAR)
FOLD_SECONDS = 1  # short, so that few requests share a record and a wrong patient cannot hide in one
ARCHIVE, FOLDER, SOAP_PEER = "2.999.9.1", "2.999.9.2", "2.999.9.3"  # Retrieve Location UIDs

_ANY = ("study", "series", "instance")
# Each kind of request, and what it can name.
LEVELS = {
    "instances": _ANY,
    "zip": ("study", "series"),
    "metadata": _ANY,
    "metadata-xml": _ANY,
    "frames": ("instance",),
    "bulkdata": ("series", "instance"),
    "rendered": ("series", "instance"),
    "thumbnail": _ANY,
    "search": ("study",),
    "soap": _ANY,
    "soap-async": ("study", "instance"),
}
SOAP = frozenset({"soap", "soap-async"})
FILES = SOAP | {"instances", "zip"}
METADATA = frozenset({"metadata", "metadata-xml"})
PICTURES = frozenset({"rendered", "thumbnail"})
HEADERLESS = PICTURES | {"frames", "bulkdata"}

_ALL = frozenset((kind, level) for kind, levels in LEVELS.items() for level in levels)
_NO_SEARCH = _ALL - {("search", "study")}
_DEFAULT_RESOURCES = frozenset(form for form in _ALL if form[0] in ("instances", "zip", "rendered"))
_NO_SOAP = frozenset(form for form in _ALL if form[0] not in SOAP)
# The scripted archive does not locate the pictures or bulk data of a series, so they cannot be merged.
_MERGED = _NO_SOAP - {("rendered", "series"), ("bulkdata", "series")}


class Route(NamedTuple):
    name: str
    share: int  # per cent of the visits
    gateways: tuple[str, ...]  # the client's first
    location: str
    forms: frozenset = _ALL  # pairs of a kind and a level
    front: str = "initiating"  # or "dicomweb", or "xds"
    soap_after: str = ""  # the gateway that asks its upstream in SOAP
    studies: range = range(STUDIES)

    @property
    def archive_renders(self):
        """Whether frames, bulk data and pictures are the archive's, and not made by a gateway."""
        return self.location == ARCHIVE and not self.soap_after

    @property
    def relays_series(self):
        """Whether a series' pictures or bulk data are the archive's own reply, not a joined one."""
        return self.archive_renders and self.front != "xds"

    def __repr__(self):
        return f"<{self.name}>"


TO_ARCHIVE = Route("near > far > archive", 42, (NEAR, FAR), ARCHIVE)
ROUTES = (
    TO_ARCHIVE,
    Route("near > far > folder", 14, (NEAR, FAR), FOLDER),
    Route("near > far > SOAP peer", 10, (NEAR, FAR), SOAP_PEER, _NO_SEARCH, soap_after=FAR),
    Route("near > SOAP > third > archive", 6, (NEAR, THIRD), ARCHIVE, _NO_SEARCH, soap_after=NEAR),
    Route("third > async SOAP > far > archive", 6, (THIRD, FAR), ARCHIVE, _NO_SEARCH, soap_after=THIRD),
    Route("far > third, default resources", 8, (FAR, THIRD), ARCHIVE, _DEFAULT_RESOURCES),
    Route("near > archive and folder, merged", 8, (NEAR,), ARCHIVE, _MERGED, "dicomweb"),
    Route("XDS at third > archive", 4, (THIRD,), ARCHIVE, _NO_SOAP, "xds", studies=range(20)),
    Route("XDS at third > async SOAP > far", 2, (THIRD, FAR), ARCHIVE, _NO_SOAP, "xds", THIRD, range(20, 40)),
)
