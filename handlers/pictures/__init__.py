"""Draws charts as PNG files, sized for a phone.

`candles` and `profit` draw the two charts on a `canvas`, with positions from `scale`. `render_thread` keeps the drawing
off the event loop. From botsvc, this package imports only `domain`.
"""
