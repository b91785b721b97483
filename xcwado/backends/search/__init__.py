"""A search of a source: reading its matches, checking them, sorting them and cutting them into pages.

`cursor` reads what a source gives for one query, and `paging` makes the reply. For an archive, `archive`
joins three more cursors, each of which reads the one before: `spellings`, `checking` (with `lookup`) and
`sorting`.
"""
