"""Tests of the simulators themselves, through clients that share no code with the adapters."""
