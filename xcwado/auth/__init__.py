"""Who asks and whether they may, by certificate and token; and this node's own tokens."""
