"""Reading a YAML configuration into frozen settings, with messages that an operator can act on.

Most of the product needs only `settings` (the values), `load` (the entry) and `errors`. A file goes
through `decoding` and `yaml_tree` to a tree, which `sections`, `upstreams` and `identities` walk by means of
`entries`. They parse single values with `values`, and named files with `files`. `review` then looks for risks
in settings that are valid, with `tls_faults` for the certificates. To add a key, see `keys`.
"""
