"""How a subcommand says that it failed."""


class CommandError(Exception):
    """Ends the command with this message, as one line, and exit status 1."""
