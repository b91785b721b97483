"""`xcwado route`."""
