"""The Document Consumer that finds a patient's studies.

`search` runs a search by `xds`, `mhd` (whose messages `iti67` reads) or `qido`. `server` makes the HTTP
requests, and `model` has the criteria and the findings.
"""
