"""The IHE profiles that use SOAP: XCA-I, and XDS-I behind WIA."""
