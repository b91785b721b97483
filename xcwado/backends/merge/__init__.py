"""Several sources answering as one, for a URL that names no location. See `streams.open_merged`."""
