"""What an operator watches: the request log, metrics, health and the clock."""
