"""Finding out whose frames, bulk data and pictures an upstream sends, since their bytes do not say.

`reply` wraps the upstream's stream, `lookup` asks the upstream, and `cache` remembers its answers.
"""
