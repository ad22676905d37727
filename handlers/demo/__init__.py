"""The unchanged service, run against the sandbox."""
