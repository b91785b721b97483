"""The formats of DICOMweb (PS3.18). Nothing here uses the network or the reactor.

`uri` and `media` read a request. `multipart`, `metadata` and `datasets` split a reply into parts as it
streams by, and `gate` holds each part until its header is known. `links`, `relink` and `sealing` keep an
upstream's addresses from callers. The other modules each read or write one format.
"""
