"""Bearer tokens on a listener (IHE IUA). Importing `check` loads joserfc and treq."""
