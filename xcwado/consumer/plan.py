"""What is wanted, and which requests would fetch it. No I/O."""

import re
from collections.abc import Container, Iterable
from typing import NamedTuple
from urllib.parse import quote

from xcwado.dicom.header import Patient
from xcwado.dicomweb.uri import location_path

_FEW = 16
_MAX_RETRIEVE_URL = 2000  # percent-encoded, it must leave room in a URL of 8 KiB
_RESOURCE = re.compile(r"(?<!/)/stud(?:ies|y)(?:/[0-9].*|/[^/]*(?:/series/.*)?)?\Z", re.IGNORECASE)


class InstanceKey(NamedTuple):
    """An instance, by its three UIDs."""

    study: str
    series: str
    instance: str


class PlannedRequest(NamedTuple):
    """One RAD-160 request, or with no community RAD-107. All but `retrieve_url` must pass `uri.is_token`."""

    community: str
    location: str
    study: str
    series: str = ""
    instance: str = ""
    retrieve_url: str = ""

    @property
    def target(self) -> str:
        """What follows the gateway's base URL."""
        levels = ("studies", self.study), ("series", self.series), ("instances", self.instance)
        path = "".join(f"/{level}/{uid}" for level, uid in levels if uid)
        query = f"?RetrieveURL={quote(self.retrieve_url, safe='')}" if self.retrieve_url else ""
        return (location_path(self.community, self.location) if self.community else "") + path + query

    def covers(self, key: InstanceKey) -> bool:
        asked = self.study, self.series, self.instance
        return all(uid in ("", found) for uid, found in zip(asked, key, strict=True))

    def __str__(self) -> str:
        if self.instance:
            return f"instance {self.instance}"
        return f"series {self.series}" if self.series else f"study {self.study}"


class Wanted(NamedTuple):
    ask: PlannedRequest
    instances: tuple[str, ...] = ()  # if none are listed, whatever the source has
    patient: Patient | None = None
    counted: int = 0  # where none are listed: how many a search said that there are

    @property
    def keys(self) -> list[InstanceKey]:
        return [InstanceKey(self.ask.study, self.ask.series, uid) for uid in self.instances]


def base_of(retrieve_url: str) -> str:
    """Manifests hold base URLs, and those of studies and series. One that cannot be sent is left out."""
    url = re.split("[?#]", retrieve_url.strip())[0].rstrip("/")
    if len(url.encode(errors="replace")) > _MAX_RETRIEVE_URL or not url.isprintable():
        return ""
    return _RESOURCE.sub("", url)


def requests_for(wanted: Iterable[Wanted], present: Container[InstanceKey]) -> list[Wanted]:
    """Each series once, however many manifests list it; or only its missing instances, if they are few."""
    merged: dict[PlannedRequest, tuple[Wanted, dict[InstanceKey, None]]] = {}
    for each in wanted:
        _, keys = merged.setdefault(each.ask._replace(retrieve_url=""), (each, {}))
        keys.update(dict.fromkeys(each.keys))
    requests = []
    for (ask, _, patient, counted), keys in merged.values():
        missing = tuple(key.instance for key in keys if key not in present)
        if len(missing) < len(keys) and len(missing) <= max(_FEW, len(keys) // 2):
            requests += [Wanted(ask._replace(instance=uid), (uid,), patient) for uid in missing]
        else:
            requests.append(Wanted(ask, missing, patient, counted))
    return requests


def differs(listed: Patient | None, found: Patient | None) -> bool:
    """By the ID, and by an issuer where both have one. Names are spelt in too many ways, but may be all."""
    if listed is None or found is None:
        return listed is not None
    if not (listed.id or found.id):
        return listed.name.rstrip("^").casefold() != found.name.rstrip("^").casefold()
    issuers = (listed.issuer, found.issuer), (listed.universal_id, found.universal_id)
    return listed.id != found.id or any(one and other and one != other for one, other in issuers)
