"""Asking a source what it holds, before it is asked for pictures or bulk data, which do not say.

`instances` makes the requests, through a `reader`, and `facts` parses the answers. `first_frame` uses them to
tell when an archive's picture shows only a part of what was asked for.
"""
