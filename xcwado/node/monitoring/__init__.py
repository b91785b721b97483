"""What an operator monitors: the request log, metrics and health checks, and clock synchronisation."""
