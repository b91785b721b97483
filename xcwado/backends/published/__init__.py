"""A source's `published` key: only what a manifest lists may leave it. `search` does that for searches."""
