"""Sockets, TLS and HTTP/1.1, in both directions.

- `runtime` and `threads`: the reactor, the clock, timers, and threads for blocking work.
- `transport`, on `tls`, `trust` and `records`: one verified connection.
- `server` and `channel`, with `upload` and `proxy_protocol`: incoming requests.
- `connect`, under three clients: `client` for requests to upstreams, `streamed_post` for asynchronous SOAP
  responses, and `side_client` (treq) for tokens, keys, the FHIR audit feed and the consumer.
- `http1`, `retry_after` and `errors`: parsers and values, with no I/O.
"""
