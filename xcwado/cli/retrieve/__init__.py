"""`xcwado retrieve`: the consumer as a command, with its audit trail."""
