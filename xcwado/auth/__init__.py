"""Authentication and access.

`access` checks a caller's certificate and what it asks for, and `tokens/` checks its bearer token. `oauth`
gets this node's own tokens for its upstreams.
"""
