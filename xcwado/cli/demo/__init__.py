"""`xcwado demo`: three communities on this machine, and a checked retrieval from each.

`scenario` describes them, `deployment` writes their files, `servers` runs them, `checks` retrieves and
compares, and `report` prints. `runner` does those in order.
"""
