"""Charts as PNG files, made to be read on a phone."""
