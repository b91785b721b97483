"""The `xcwado` command: a module or a package for each subcommand, and what they share.

Start at `main.py`, which lists the subcommands and the rules that they keep.
"""
