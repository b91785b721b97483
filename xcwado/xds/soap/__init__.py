"""SOAP 1.2 as IHE uses it. Nothing here does I/O.

A message is read in three layers, each as its bytes arrive: `mtom` unpacks the MIME parts, `envelope` parses
the XML, and a reader from `retrieve_request`, `retrieve_response` or `stored_query` takes the Body. The same
modules write what they read. `addressing` and `reference_parameters` take the Header. `names` has the URIs
and error codes, and `wsdl` the service description.
"""
