"""The gateway roles: front, access, routing and exchange."""
