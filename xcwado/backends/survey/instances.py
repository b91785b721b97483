"""Asking a source for the facts of the listed instances that it holds. None of them leaves the node."""

from collections.abc import Callable
from typing import NamedTuple

from xcwado.backends.base import BackendHead, Retrieval
from xcwado.backends.describing import describing_kinds, describing_retrieval
from xcwado.backends.survey.facts import (
    HeaderFactsReader,
    InstanceFacts,
    InstanceTraits,
    MetadataFactsReader,
)
from xcwado.backends.survey.reader import BUSY, SourceReader
from xcwado.config.settings import MIB, Limits
from xcwado.dicom.header import Header, Patient
from xcwado.dicom.uid import is_token
from xcwado.dicomweb.datasets import DataSetSplitter, data_sets_reader, metadata_type
from xcwado.dicomweb.gate import Gate
from xcwado.dicomweb.links import resolve
from xcwado.dicomweb.media import MAY_BE_DICOM
from xcwado.dicomweb.multipart import (
    Discard,
    MultipartError,
    PartHandler,
    PartHeaders,
    PartsReader,
    parts_reader,
    plain_type,
)
from xcwado.dicomweb.uri import Resource
from xcwado.manifests.model import Listing
from xcwado.refusal import Refusal, malformed, too_many_patients

_DRAINED_BYTES = MIB  # of one instance, whose pixels are not needed. A smaller reply keeps its connection.


class SurveyedInstance(NamedTuple):
    """A listed instance that the source holds. These sort by Series Number and then by Instance Number."""

    series_number: int
    series: str
    number: int
    uid: str
    frames: int  # 0 if that is not known
    traits: InstanceTraits
    patient: Patient | None

    def resource(self, study: str) -> Resource:
        return Resource.at(study, self.series, self.uid)


def _facts_reader(
    kind: str, head: BackendHead, found: Callable[[InstanceFacts], None], limits: Limits
) -> tuple[PartsReader, PartHandler]:
    if kind == "metadata":
        handler = MetadataFactsReader(found, limits)
        splitter = DataSetSplitter(metadata_type(head.media), lambda _: handler, Discard())
        return data_sets_reader(head.media, head.framed, limits), splitter
    current: HeaderFactsReader | None = None

    def reader_for(headers: PartHeaders) -> HeaderFactsReader | None:
        nonlocal current
        current = HeaderFactsReader(limits) if plain_type(headers).name in MAY_BE_DICOM else None
        return current

    def admit(header: Header) -> bool:
        if current is not None:
            found(current.facts(header))
        return False

    return parts_reader(head.content_type, head.framed, limits), Gate(reader_for, admit, Discard())


async def _read_facts(
    reader: SourceReader,
    retrieval: Retrieval,
    kind: str,
    found: Callable[[InstanceFacts, BackendHead], None],
    limits: Limits,
) -> None:
    """Request the "metadata" or "instances" of the retrieval's target. Raises Refusal."""
    resource = retrieval.target.resource
    head = await reader.request(describing_retrieval(retrieval, kind))
    has_own = False

    def note(facts: InstanceFacts) -> None:
        nonlocal has_own
        has_own |= bool(resource.instance) and facts.header.sop_instance == resource.instance
        found(facts, head)

    try:
        if head.status != 204:
            parts, handler = _facts_reader(kind, head, note, limits)
            size, last = 0, False
            while not last:
                if has_own and size > _DRAINED_BYTES:
                    return
                data, last = await reader.read()
                size += len(data)
                parts.feed(data, handler)
            parts.finish(handler)
    except MultipartError as error:
        raise malformed(error) from None
    finally:
        reader.drop()


class Survey:
    """The instances of a listing that one reply of the source has described, and those that it has not."""

    def __init__(self, study: str, listing: Listing, limits: Limits) -> None:
        self.instances: list[SurveyedInstance] = []
        self._study, self._limits = study, limits
        self._unseen = {uid: series for series, uids in listing.items() for uid in uids}
        # Instances share these values, to save memory.
        self._patients: dict[object, Patient] = {}
        self._traits: dict[InstanceTraits, InstanceTraits] = {}
        self._series_numbers: dict[str, int] = {}

    def add(self, facts: InstanceFacts, head: BackendHead) -> None:
        """Note an instance, unless it is not listed. Raises Refusal."""
        header, patient = facts.header, facts.header.patient
        uid, series = header.sop_instance, self._unseen.get(header.sop_instance, "")
        if not (is_token(uid) and is_token(series)) or header.study not in ("", self._study):
            return
        if header.series not in ("", series):
            return
        del self._unseen[uid]
        if head.observer is not None:  # which spares the backend a look-up of each instance's patient
            head.observer.saw(header)
        if patient is not None:
            patient = self._patients.setdefault(patient.identity, patient)
            if len(self._patients) > self._limits.patients:
                raise too_many_patients(self._limits.patients)
        traits = self._traits.setdefault(facts.traits, facts.traits)
        series_number = self._series_numbers.setdefault(series, facts.series_number)
        self.instances.append(
            SurveyedInstance(series_number, series, facts.number, uid, facts.frames, traits, patient)
        )

    def lacks(self, owed: Listing) -> bool:
        """Whether the source did not describe one of these instances, which must be among those listed."""
        return any(uid in owed.get(series, ()) for uid, series in self._unseen.items())


async def survey(
    reader: SourceReader, retrieval: Retrieval, limits: Limits, *, one_request: bool = False
) -> Survey:
    """Survey the instances in `retrieval.only`, by the first kind of request that works. Raises Refusal.

    Metadata may leave the patient out, so only the instance itself shows that it has none.
    """
    kinds = describing_kinds(retrieval.target.resource, is_gateway=reader.source.transaction == "RAD-160")
    failures: dict[str, Refusal] = {}
    found = None
    for kind in kinds[:1] if one_request else kinds:
        attempt = Survey(retrieval.target.resource.study, retrieval.only or {}, limits)
        try:
            await _read_facts(reader, retrieval, kind, attempt.add, limits)
        except Refusal as refusal:
            if refusal.status in BUSY or (kind == "instances" and refusal.status in (404, 410)):
                raise
            failures[kind] = refusal
            continue
        found = attempt
        if kind == "instances" or (found.instances and all(each.patient for each in found.instances)):
            return found
    if found is None or ("instances" in failures and not all(each.patient for each in found.instances)):
        raise failures.get("instances") or failures["metadata"]
    return found


async def describe(reader: SourceReader, retrieval: Retrieval, limits: Limits) -> SurveyedInstance | None:
    """Survey one instance, by the look-up that its patient needs anyway. None if that shows nothing.

    Raises a Refusal only if the source is busy.
    """
    try:
        found = await survey(reader, retrieval, limits, one_request=True)
    except Refusal as refusal:
        if refusal.status in BUSY:
            raise
        return None
    return found.instances[0] if found.instances else None


async def value_links(reader: SourceReader, retrieval: Retrieval, limits: Limits) -> list[str]:
    """The URLs of the bulk data of the retrieval's one instance, but for its pixel data. Raises Refusal."""
    resource = retrieval.target.resource
    found: list[list[str]] = []

    def note(facts: InstanceFacts, head: BackendHead) -> None:
        if facts.header.sop_instance == resource.instance and not found:
            base = head.source_url() if head.source_url else f"{resource.path}/metadata"
            found.append([resolve(link, base, resource.study, resource.series) for link in facts.links])

    await _read_facts(reader, retrieval, "metadata", note, limits)
    if not found:
        raise Refusal(502, "the source sent no metadata for an instance that it holds")
    return found[0]
