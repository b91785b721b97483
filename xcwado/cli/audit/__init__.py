"""`xcwado audit`."""
