"""Checking bearer tokens on a listener (IHE IUA).

`check.TokenCheck` is the entry. `verifier` and `jwt` load joserfc, so they are imported only when needed.
"""
