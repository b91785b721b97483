"""An IHE XC-WADO imaging gateway.

The public interfaces are the commands, the configuration file, the routes, the metrics, and the imports in
docs/reference/python-api.md. Every other module and name is private and may change in any release.
"""
