"""A service that sits on freed memory; see README.md."""

import json
from http.server import BaseHTTPRequestHandler, HTTPServer

kept = []


def free(mib):
    blocks = [bytes([n % 251]) * 16384 for n in range(mib * 65)]
    kept.extend(blocks[64::65])
    return len(kept)


def work():
    rows = [{"id": n, "text": "x" * (n * 7 % 3000)} for n in range(1000)]
    return len(json.loads(json.dumps(rows))) + sum(block[-1] for block in kept)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        answer = free(int(self.path[1:])) if self.path != "/" else work()
        self.send_response(200)
        self.end_headers()
        self.wfile.write(str(answer).encode())

    def log_message(self, *_):
        pass


server = HTTPServer(("127.0.0.1", 0), Handler)
print("ready", server.server_port, flush=True)
server.serve_forever()
