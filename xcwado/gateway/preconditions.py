"""Conditional requests (RFC 9110 13), for resources that have no entity tags or dates. No I/O."""

from xcwado.net.http1 import Fields
from xcwado.refusal import Refusal


def unmet_precondition(fields: Fields) -> Refusal | None:
    """The answer that takes the place of a successful one, if the request has a condition that is false.

    With no entity tags, only `*` can match. The conditions on dates do not apply without dates.
    """
    if b"if-match" in fields and fields[b"if-match"] != [b"*"]:
        return Refusal(412, "If-Match cannot hold, since the gateway gives no entity tags")
    if fields.get(b"if-none-match") == [b"*"]:
        return Refusal(304, "the resource exists, and If-None-Match asks that it does not")
    return None
