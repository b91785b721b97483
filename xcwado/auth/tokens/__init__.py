"""Bearer tokens on a listener (IHE IUA)."""
