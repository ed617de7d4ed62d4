"""A service with no Axess code in it. The proxy has asked Axess, and says in headers who is calling.

Usage: python3 service.py [PORT]
"""

import json
import sys
from urllib.parse import unquote
from wsgiref.simple_server import make_server
from wsgiref.types import StartResponse, WSGIEnvironment


def caller(environ: WSGIEnvironment) -> dict[str, str | None]:
    """A header that is absent or empty means nobody. The values are percent-encoded."""
    names = ["workload", "tenant", "service", "user"]
    return {name: unquote(environ.get(f"HTTP_X_AXESS_{name.upper()}", "")) or None for name in names}


def application(environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
    headers = sorted(name.removeprefix("HTTP_") for name in environ if name.startswith("HTTP_"))
    answer = {"caller": caller(environ), "path": environ["PATH_INFO"], "headers": headers}
    start_response("200 OK", [("content-type", "application/json")])
    return [json.dumps(answer).encode() + b"\n"]


if __name__ == "__main__":
    port = int(sys.argv[1]) if len(sys.argv) > 1 else 8080
    # Whoever reaches this port without the proxy can claim to be anybody, so it stays on loopback.
    make_server("127.0.0.1", port, application).serve_forever()
