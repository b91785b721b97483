"""A SOAP peer as a backend: a community by RAD-75, or a source by RAD-69."""
