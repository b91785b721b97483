"""Structured reports and key object selections as text for people (PS3.3 C.17).

`reading` takes the attributes from a file, `content` makes the values of `model` from them, and `writing`
gives those as HTML, plain text or XML.
"""
