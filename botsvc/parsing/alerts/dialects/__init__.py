"""A file for each alert format. The others are translated into our own."""
