"""Three communities on this machine, and a checked retrieval from each."""
