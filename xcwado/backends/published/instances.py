"""Keeping a reply of instances or metadata to what is listed, and noticing what it lacks."""

from functools import partial

from xcwado.backends.base import NOT_FOUND, BackendHead, Retrieval, Sink
from xcwado.backends.instance_filter import (
    Framing,
    InstanceFilter,
    MissingInstances,
    form_of,
    marked_as_lacking,
)
from xcwado.backends.published.archive import UNCHECKABLE
from xcwado.backends.streams import ForwardingStream
from xcwado.config.settings import Limits
from xcwado.dicomweb.metadata import JSON_TYPES
from xcwado.dicomweb.multipart import MultipartError
from xcwado.manifests.model import Listing
from xcwado.refusal import Refusal, malformed


class ListedInstances(ForwardingStream):
    """A Stream of the instances or data sets of a reply that `listing` has.

    If a 200 lacks one of `owed`, it becomes a 206, or fails with MissingInstances if it has begun. With
    `selects`, the source sends only listed instances, each once, so they are merely counted. Instances that
    come as bulk data pass as they are, since the source made that from `Retrieval.only`.
    """

    _framing: Framing

    def __init__(
        self, listing: Listing, owed: Listing, selects: bool, limits: Limits, retrieval: Retrieval, sink: Sink
    ) -> None:
        super().__init__(sink)
        self._kind = retrieval.target.resource.kind
        self._listing, self._owed, self._selects, self._limits = listing, owed, selects, limits
        self._missing = 0  # how many of `owed` have yet to come
        self._filter: InstanceFilter | None = None
        self._head: BackendHead | None = None  # while it waits for the first bytes

    def reply_started(self, head: BackendHead) -> None:
        is_bulk_data = self._kind == "instances" and bool(head.contents)
        if head.status != 204 and not is_bulk_data:
            try:
                head = self._prepare(head)
            except MultipartError as error:
                self.fail(malformed(error))
        if self._missing:
            self._head = head
        else:
            super().reply_started(head)

    def _prepare(self, head: BackendHead) -> BackendHead:
        """Set up the filter. Raises MultipartError."""
        media, owed = head.media, self._owed if head.status == 200 else {}
        if not self._selects:
            missing = set().union(*owed.values())
            self._missing = len(missing)
            admit = partial(self._admit, frozenset().union(*self._listing.values()), missing)
        elif owed and form_of(media):
            self._missing = sum(map(len, owed.values()))
            optional = (uids for series, uids in self._listing.items() if series not in owed)
            admit = partial(self._count, frozenset().union(*optional))
        else:
            return head
        self._framing = Framing(media, self._limits)
        self._filter = InstanceFilter(admit, media, self._framing, self._limits)
        return head._replace(length=None) if media.name in JSON_TYPES else head

    def _admit(self, listed: frozenset[str], missing: set[str], uid: str) -> bool:
        missing.discard(uid)
        self._missing = len(missing)
        return uid in listed

    def _count(self, optional: frozenset[str], uid: str) -> bool:
        self._missing = max(self._missing - (uid not in optional), 0)
        return False

    def reply_data(self, data: bytes, last: bool) -> None:
        try:
            data = self._filtered(data, last)
        except MultipartError as error:
            self.fail(malformed(error))
        except Refusal as refusal:
            self.fail(refusal)
        if self.sink is None or not (data or last):
            return
        head, self._head = self._head, None
        if last and self._missing:
            if head is None:
                self.fail(MissingInstances(self._owed, self._missing, data))
                return
            head = marked_as_lacking(head)
        if head is not None:
            super().reply_started(head)
        super().reply_data(data, last)

    def _filtered(self, data: bytes, last: bool) -> bytes:
        """Raises MultipartError or Refusal."""
        if (instance_filter := self._filter) is None:
            return data
        admitted = instance_filter.feed(data, last)
        if self._selects:
            return data
        if not last:
            return admitted
        if self._framing.count:
            return admitted + self._framing.closing()
        if instance_filter.unidentified:
            raise Refusal(403, UNCHECKABLE)
        raise Refusal(404, NOT_FOUND, "it sent no instance that a manifest lists")

    def reply_failed(self, refusal: Refusal) -> None:
        if isinstance(refusal, MissingInstances):  # the source is behind manifests of its own
            self.reply_data(refusal.rest, True)
        else:
            super().reply_failed(refusal)

    def end(self) -> Sink | None:
        self._filter = None  # it refers back to this
        return super().end()
