"""Answering a search from the answers of other backends."""
