"""`xcwado probe`."""
