"""Plain HTTP requests."""

from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit


@contextmanager
def opened(url, headers=None, method="GET", via=None, body=None):
    """A response whose body is still unread. `via` is a sidecar to ask in the place of the URL's own."""
    parts = urlsplit(url)
    with closing(HTTPConnection(via.child.addresses["http"] if via else parts.netloc, timeout=30)) as connection:
        connection.request(method, f"{parts.path}?{parts.query}", body, headers or {})
        with connection.getresponse() as response:
            yield response


def fetch(url, headers=None, method="GET", via=None, body=None):
    with opened(url, headers, method, via, body) as response:
        response.body = response.read()
        return response
