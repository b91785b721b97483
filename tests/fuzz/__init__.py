"""Fuzzing of every parser: `make fuzz`. See docs/development/fuzzing.md."""
