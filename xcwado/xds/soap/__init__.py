"""SOAP 1.2 as IHE uses it: envelopes, addressing, MTOM and the ebXML bodies. No I/O."""
