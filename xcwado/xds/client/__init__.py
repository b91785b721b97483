"""SOAP calls that this node makes, and the XDS Document Consumer (ITI-18, ITI-43)."""
