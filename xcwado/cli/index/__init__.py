"""`xcwado index`."""
