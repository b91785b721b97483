"""A source behind its manifests, which gives only the instances that they list.

`backend` checks each request against the manifests, and names the listed instances in `Retrieval.only`.
`instances` filters and counts a reply of instances or metadata, and `search` filters a search.

Pictures and bulk data do not say which instance they are from, so the source must make them from `only`:

- A folder and a SOAP backend do so by themselves. `shortage` finds out whether a folder lacks an instance.
- An archive's backend hands the request to `archive`, which asks for one listed instance at a time, after a
  survey (`backends/survey`). `methods` says what to ask for, `parts` checks the answers, and `joined` makes
  one reply of them. `thumbnail` picks an instance.
"""
