"""Where a search's requests are recorded."""

from collections.abc import Callable

from xcwado.audit.events import LookupEvent, Party

US = Party("")  # the log knows who asks


class SearchLog:
    """This one records nothing. One that does raises ConsumerError where it cannot."""

    def began(self, lookup: LookupEvent) -> Callable[[int, str], None]:
        """Before the request is sent. What it returns takes the outcome and its description."""
        return lambda _outcome, _description: None

    async def flush(self) -> None:
        """Nothing that was found is shown or used before this has returned."""
