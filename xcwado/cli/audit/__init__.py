"""`xcwado audit`, with its subcommands `tail` and `status`."""
