"""A running node, built from its settings.

- `process`: what each process runs, which is an audit trail and the `gateways` with their `backends`.
- `supervisor`, `worker` and `messages`: the worker processes, and how the main process controls them.
- `reload` and `timed_disk`: reading the configuration again.
- `monitoring`: the request log, metrics and health.
- `account` and `memory`: the operating system's user and allocator.
"""
