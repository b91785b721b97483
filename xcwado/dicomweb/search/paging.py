"""Choosing the `limit` of each request to an archive that may refuse a large one. No I/O."""

import math

TOO_MANY = frozenset({400, 413})  # how archives refuse a limit; a 400 may as well be about the query

_FALLBACKS = (100, 10, 1)


class PageSize:
    """The `limit` for the next request. It doubles up to `most`, and stays below any that was refused."""

    def __init__(self, first: int, most: int) -> None:
        self.limit = min(first, most)
        self._most = most
        self._accepted = 0
        self._refused = math.inf

    def accepted(self, limit: int) -> None:
        self._accepted = max(self._accepted, limit)
        if (larger := min(2 * self.limit, self._most)) < self._refused:
            self.limit = larger

    def lower(self, refused: int) -> bool:
        """After a status of TOO_MANY. Returns False if the limit cannot have been the reason."""
        smaller = self._accepted or next((limit for limit in _FALLBACKS if limit < refused), refused)
        if smaller >= refused:
            return False
        self.limit, self._refused = smaller, refused
        return True
