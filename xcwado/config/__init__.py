"""YAML to frozen settings, with messages that an operator can act on."""
