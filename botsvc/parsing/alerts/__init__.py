"""Parses webhook alerts into signals.

`alert` is the entry point: it detects a body's format and hands it to one of the `dialects`. `json_body` parses JSON
leniently, and `describe` writes a parsed alert back in the native format. This package may import the rest of
`botsvc.parsing`, including `chat`.
"""
