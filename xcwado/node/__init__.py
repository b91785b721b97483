"""The processes of a node: what each runs, and how the first one keeps the others."""
