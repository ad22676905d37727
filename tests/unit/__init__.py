"""Tests of single modules, with no running service."""
