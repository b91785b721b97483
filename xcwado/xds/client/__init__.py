"""The SOAP calls that this node makes.

`soap_call` is one request and its response, for any transaction. `consumer` builds the XDS Document Consumer
(ITI-18 and ITI-43) on it, and `auditor` records that consumer's calls.
"""
