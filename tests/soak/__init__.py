"""A seeded campaign of faults against real processes: `make soak`. docs/soak.md has the method."""
