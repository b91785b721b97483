"""One request, and how its source and its client behave."""

from typing import NamedTuple

from tests.soak.routes import ARCHIVE, METADATA, SOAP, TO_ARCHIVE, Route
from tests.soak.studies import study

# Per cent of the requests that can have them.
SOURCE_FAULTS = {"pause": 2, "stall": 0.5, "cut": 4, "reset": 3, "truncate": 2}
LOOKUP_FAULTS = {"busy look-up": 6, "no metadata": 6}
CLIENT_FAULTS = {"vanish": 4, "trickle": 3}
SOURCE_CUTS = frozenset(SOURCE_FAULTS) - {"pause"}  # after these the rest never comes


class Plan(NamedTuple):
    id: str
    study: int = 1
    fault: str = ""
    at: int = 0  # the offset in the body at which the fault strikes
    framing: str = "chunked"  # the source's; or "length", or "close"
    reconnect: bool = False
    route: Route = TO_ARCHIVE
    kind: str = "instances"
    series: str = ""
    instance: str = ""
    frames: tuple[int, ...] = ()  # for frames, or a picture of one
    gzip: bool = False  # the client accepts it

    @property
    def level(self):
        return "instance" if self.instance else "series" if self.series else "study"

    @property
    def relayed(self):
        """Whether it becomes one request to the archive, whose reply then goes all the way."""
        route = self.route
        by_soap = route.soap_after or self.kind in SOAP
        return route.location == ARCHIVE and route.front == "initiating" and not by_soap

    @property
    def instances(self):
        return study(self.study).within(self.series, self.instance)

    @property
    def first_frame_only(self):
        """Whether it is for the archive's one picture of an instance that has several frames."""
        is_of_instance = self.kind == "rendered" and self.instance and not self.frames
        return bool(is_of_instance and self.route.archive_renders and self.instances[0].frames > 1)

    @property
    def resource(self):
        """The kind of DICOMweb resource, as records name it."""
        if self.kind in METADATA:
            return "metadata"
        return "instances" if self.kind in ("zip", *SOAP) else self.kind

    @property
    def path(self):
        """Of the DICOMweb resource, from /studies on."""
        if self.kind == "search":
            return f"/studies?PatientID={self.instances[0].patient.id}"
        path = f"/studies/{study(self.study).uid}"
        path += f"/series/{self.series}" if self.series else ""
        path += f"/instances/{self.instance}" if self.instance else ""
        path += f"/frames/{','.join(map(str, self.frames))}" if self.frames else ""
        if self.kind == "bulkdata" and self.instance:
            return f"{path}/bulkdata/7FE00010"
        return path if self.resource in ("instances", "frames") else f"{path}/{self.resource}"
