"""WIA's XDS-I Backend Option: QIDO-RS and WADO-RS in front of an XDS registry and its repositories.

`front` takes the request. `domain` asks the registry and the repositories, and `found` keeps what they said.

A retrieval goes to the backends that the study's manifests name (`locations`, `destinations`).

A search (`search`) is made a stored query by `mapping`. `candidates` describes the studies, series and
instances that it finds, with their dates from `times`, and `results` matches them. What a manifest does not
say comes from the images: `headers` chooses the requests, `header_requests` makes them, `header_parsers`
reads the replies, and `header_store` keeps the outcome.
"""
