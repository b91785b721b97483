"""The consumer's own audit trail: `recorder` writes a run's records, and `delivery` sends them."""
