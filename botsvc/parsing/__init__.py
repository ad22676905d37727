"""Alert bodies and chat lines, read into intents. No I/O."""
