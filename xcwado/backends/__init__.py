"""The things that a route can point at, and the wrappers that stand in front of them.

Read `base` first: it has the protocols and their rules. `wado` (over `http`) and `folder/` are backends;
the one for SOAP peers is in `xcwado.xds.xcai`. `limiter` queues transfers, `published/` keeps a source to its
manifests, and `merge/` joins several sources. Both search through `search/`. `patients/` and `survey/` ask
an upstream what a reply with no headers is made from. `streams` has base classes for writing any of these.
"""
