"""The xcwado command: one module for each subcommand."""
