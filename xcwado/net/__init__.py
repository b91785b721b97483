"""Sockets, TLS trust, and HTTP/1.1 in both directions."""
