"""A seeded campaign of faults against real processes: `make soak`.

docs/development/soak.md has the method.
"""
