"""`botsvc doctor`: a file for each subject. Nothing here writes, so it is safe beside a running service."""
