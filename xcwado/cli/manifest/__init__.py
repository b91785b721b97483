"""`xcwado manifest`: publishing the studies in a folder."""
