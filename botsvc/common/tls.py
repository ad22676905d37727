"""The certificate authorities that every outgoing connection trusts."""

import os
import ssl
from functools import cache

import certifi

from botsvc.errors import StartupError


@cache
def tls_context() -> ssl.SSLContext:
    """Return the shared TLS client context, or raise StartupError if SSL_CERT_FILE cannot be used.

    It trusts certifi's bundle, so it works on a system that has no certificates of its own. SSL_CERT_FILE and
    SSL_CERT_DIR replace that bundle.
    """
    file, folder = os.environ.get("SSL_CERT_FILE") or None, os.environ.get("SSL_CERT_DIR") or None
    if not (file or folder):
        return ssl.create_default_context(cafile=certifi.where())
    try:
        return ssl.create_default_context(cafile=file, capath=folder)
    except OSError as error:
        cause = "holds no certificate in PEM form" if isinstance(error, ssl.SSLError) else "cannot be read"
        raise StartupError(f"SSL_CERT_FILE names {file}, which {cause}. Correct it, or unset it.") from None
