"""A router for each topic. A handler parses, calls one service and renders."""
