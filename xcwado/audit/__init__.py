"""The ATNA audit trail.

Writing: `events` are stamped by the `trail` and stored in the `spool`, of which each process owns one
`partition` in the `journal` format. `orphans` takes over the partitions that no process owns.

Sending: `delivery` sends records to each repository, encoded by `dicom_xml`, over `syslog` or as `fhir`
resources in a `feed`.

Reading, for `xcwado audit`: records come from a spool by `reading` or from stored syslog by `capture`, and
are shown by `summary` and chosen by `filtering`.
"""
