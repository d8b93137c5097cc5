"""A mock of the paid APIs of OpenAI and Anthropic, on loopback."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.requests.append(json.loads(self.rfile.read(int(self.headers["content-length"]))))
        reply = self.server.reply
        self.send_response(200)
        self.send_header("content-type", "text/event-stream" if isinstance(reply, list) else "application/json")
        for name in ("x-request-id", "request-id"):
            self.send_header(name, f"req_{len(self.server.requests)}")
        self.end_headers()
        if not isinstance(reply, list):
            self.wfile.write(json.dumps(reply).encode())
            return
        for event in reply:
            name = f"event: {event['type']}\n" if "type" in event else ""
            self.wfile.write(f"{name}data: {json.dumps(event)}\n\n".encode())

    def log_message(self, *words):
        pass


@contextmanager
def llm_api():
    """It answers each request with its `reply`, or streams that if it is a list. `requests` has their bodies."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
