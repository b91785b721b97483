"""WIA's XDS-I Backend Option: QIDO-RS and WADO-RS in front of an XDS registry and its repositories.

`front` takes the request. A search is made a stored query by `mapping`, and its answer by `search` and
`results`. A retrieval goes to the backends that the study's manifests name (`locations`). `domain` asks the
registry and the repositories, and `found` keeps what they said.
"""
