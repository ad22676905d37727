"""Makes the floods that tests send to their own service."""

import zlib
from functools import cache


@cache
def gzip_bomb():
    """Return the start of a gzip stream, about 2 MB long, that inflates to 2 GB."""
    compressor, zeros = zlib.compressobj(wbits=16 + zlib.MAX_WBITS), bytes(2**20)
    # After a full flush no block refers to an earlier one, so a block can be repeated.
    first, repeated = (compressor.compress(zeros) + compressor.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    return first + repeated * 2047
