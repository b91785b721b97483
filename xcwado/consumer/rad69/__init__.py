"""Retrieving by RAD-69, as the Imaging Document Consumer of XCA-I and XDS-I.b.

`batches` decides which instances each request names. `protocol` makes a request, and `response` reads its
answer and says why any instance did not come. `fault` reads a refusal.
"""
