"""A stand-in for a schema registry, with as much of Confluent's API as its serialisers use."""

import base64
import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

CREDENTIALS = "shop:s3cret"


class Registry(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.schemas, self.fetched, self.up = [], [], True
        # The schemas of other contexts by subject, and the soft-deleted schemas by subject.
        self.contexts, self.deleted = {}, {}
        threading.Thread(target=self.serve_forever, daemon=True).start()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.answer(self.find)

    def find(self):
        url = urlsplit(self.path)
        query = {name: values[0] for name, values in parse_qs(url.query).items()}
        match url.path.split("/")[1:]:
            case ["schemas", "ids", _] if query.get("subject") in self.server.contexts:
                return 200, self.server.contexts[query["subject"]]
            case ["schemas", "ids", number]:
                return self.fetch(int(number))
            case ["schemas", "guids", guid]:
                return self.fetch(uuid.UUID(guid).int)
            case ["subjects", subject, "versions", _] if query.get("deleted") == "true":
                return 200, self.server.deleted[subject]
        return 404, {"error_code": 40402, "message": "Version not found"}

    def do_POST(self):
        schema = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.answer(lambda: self.register(schema))

    def fetch(self, number):
        self.server.fetched.append(number)
        if number > len(self.server.schemas):
            return 404, {"error_code": 40403, "message": "Schema not found"}
        return 200, self.server.schemas[number - 1]

    def register(self, schema):
        if schema not in self.server.schemas:
            self.server.schemas.append(schema)
        return 200, schema | {"id": self.server.schemas.index(schema) + 1, "version": 1}

    def answer(self, work):
        if self.headers["Authorization"] != f"Basic {base64.b64encode(CREDENTIALS.encode()).decode()}":
            status, body = 401, {"error_code": 401, "message": "Unauthorized"}
        else:
            status, body = work() if self.server.up else (503, {})
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass
