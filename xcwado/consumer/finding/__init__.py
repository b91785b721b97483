"""The Document Consumer that finds a patient's studies.

`search` runs a search by `xds`, `mhd` or `qido`, and `server` makes the HTTP requests. For MHD, `fhir_query`
writes the query, `iti67` reads the answer and `subjects` checks its patient. For QIDO-RS, `rad129` has the
keys and the results, and `qido_pages` reads the pages. `model` has the criteria and the findings, and
`accession` compares accession numbers.
"""
