"""Checking the head of an archive's reply for what could tell of instances that are not published. No I/O."""

from xcwado.backends.base import SOME_INSTANCES, BackendHead
from xcwado.backends.survey.facts import may_show_others
from xcwado.dicomweb.media import part_type
from xcwado.dicomweb.warnings import ReplyWarning, WarningKind
from xcwado.refusal import Refusal

UNCHECKABLE = "this source serves only what is published, and this cannot be checked against its manifests"

_GENERAL_TEXTS = {WarningKind.INCOMPLETE: SOME_INSTANCES.text}
_WARNED = "The source warned about this reply"


class VettedHead(BackendHead):
    """The head of a reply that needs no filter: it is of listed instances, and has no archive's words."""

    __slots__ = ()


def vetted(head: BackendHead, kind: str) -> BackendHead:
    """Replace the text of an archive's Warnings. `kind` is that of the resource.

    Raises a 403 Refusal for a rendering that could show other instances than its own.
    """
    if kind in ("rendered", "thumbnail") and any(
        may_show_others(content.sop_class, part_type(head.media)) for content in head.contents
    ):
        raise Refusal(403, UNCHECKABLE, "its picture could show instances that are not listed")
    kinds = dict.fromkeys(warning.kind for warning in head.warnings)
    return head._replace(warnings=[ReplyWarning(_GENERAL_TEXTS.get(each, _WARNED), each) for each in kinds])
