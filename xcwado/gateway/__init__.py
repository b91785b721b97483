"""The path of a request, whatever its protocol, and the front for DICOMweb.

In the order in which a request meets them: `roles` (the Twisted resources), `context`, `dicomweb` (the
front), `routing`, `exchange`, and `bodies` or `zip_body` with the `auditors`.
"""
