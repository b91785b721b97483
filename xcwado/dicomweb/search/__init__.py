"""QIDO-RS (RAD-129): the query of a search, and its results in JSON and XML. No I/O."""
