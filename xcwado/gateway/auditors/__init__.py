"""Auditors, which keep the audit records of one request and hold its bytes back until a draft exists.

`base` has the protocols, `retrieve` and `search` implement them, and `folding` joins small retrievals'
records.
"""
