"""Fuzzing of every parser: `make fuzz`. See docs/fuzz.md."""
