"""A folder's SQLite index: which file holds which instance, and the attributes that searches match.

- `async_index` is the interface for the reactor, and `scheduler` decides when to scan.
- `folder_index` is the blocking interface below them, which the commands use too. All the rest blocks.
- `scan` writes the index, from what `examine` and `describe` read of each file.
- `lookup` and `search` read it.
- `schema` defines the tables. `summary` and `unplaced` keep those that are derived from the files' rows.
"""
