"""An IHE XC-WADO imaging gateway.

The public interfaces are the commands, the configuration file, the routes and the metrics.
Every module in this package is private and may change in any release.
"""
