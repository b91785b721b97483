"""`xcwado probe`, which tries each link of a configuration.

`prober` makes the requests, `verdicts` and `soap` judge the responses, and `folder` tries a folder source.
"""
