"""The HTTP server under the routes: its socket, and its limits on connections and open files.

It imports no route, and nothing that needs aiogram.
"""
