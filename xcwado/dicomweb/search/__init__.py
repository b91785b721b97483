"""QIDO-RS (RAD-129): queries, matching and results. No I/O."""
