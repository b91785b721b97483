"""A search of a source: reading its matches, checking them, sorting them and cutting them into pages."""
