"""`xcwado check`."""
