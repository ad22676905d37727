"""Tests of outgoing connections: size limits, TLS and proxies."""
