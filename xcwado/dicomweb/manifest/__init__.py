"""Only an import path that is kept for programs which use it."""
