"""`xcwado retrieve`, the consumer as a command. `find` uses its session and token options too."""
