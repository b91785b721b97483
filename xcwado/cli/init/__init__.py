"""`xcwado init`."""
