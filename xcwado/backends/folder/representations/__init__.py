"""WADO-RS replies made from stored instances, whether a folder's files or those staged from a SOAP peer.

- `base` has the rules, and the types that every representation uses.
- `instances`, `metadata`, `frames`, `bulkdata` and `rendered` each serve one kind of resource. `forms`
  negotiates how a value is sent.
- `rendered` makes a `rendition` of each instance, with `pictures` for images. `thumbnails` picks one.
- `stream` runs one of them in threads as a backend's Stream, and reads its body through `chunks`.
"""
