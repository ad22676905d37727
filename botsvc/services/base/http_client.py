"""Opens the HTTP client for the requests that report on the service's own health."""

import httpx
from pydantic import SecretStr

from botsvc.common.tls import tls_context


def open_http_client(proxy_url: SecretStr | None = None) -> httpx.AsyncClient:
    """Return a client that ignores the environment's proxies. It has no timeout, so each caller sets a total one."""
    return httpx.AsyncClient(
        proxy=proxy_url.get_secret_value() if proxy_url else None,
        verify=tls_context(),
        trust_env=False,
        timeout=None,
    )
