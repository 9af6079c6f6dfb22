"""As much of W&B's server as its client needs to hold a run, on loopback."""

import gzip
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class WandbServer(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.runs, self.alerts = set(), []
        self.takes_runs = self.takes_uploads = True
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def answer(self, query, variables):
        """The status and the data for a GraphQL request."""
        if "upsertBucket" in query:
            if not self.takes_runs:
                return 403, None
            self.runs.add(variables.get("name"))
            project = {"id": "1", "name": "scusum", "entity": {"id": "1", "name": "us"}}
            return 200, {"upsertBucket": {"bucket": {"id": "1", "name": variables.get("name"), "project": project}}}
        if "RunResumeStatus" in query and variables["name"] in self.runs:
            counts = dict.fromkeys(("historyLineCount", "logLineCount", "eventsLineCount"), 0)
            texts = {"summaryMetrics": "{}", "config": "{}", "historyTail": "[]", "eventsTail": "[]"}
            run = {"id": "1", "name": variables["name"], "wandbConfig": '{"t": 1}'} | counts | texts
            return 200, {"model": {"id": "1", "name": "scusum", "entity": {"id": "1", "name": "us"}, "bucket": run}}
        if "createRunFiles" in query:
            files = [{"name": name, "uploadUrl": f"{self.url}/files/{name}"} for name in variables["files"]]
            return 200, {"createRunFiles": {"runID": "1", "uploadHeaders": [], "files": files}}
        if "notifyScriptableRunAlert" in query:
            self.alerts.append(variables)
        return 200, {"viewer": {"id": "1", "entity": "us", "username": "us"}} if "viewer" in query else {}


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, data = 200 if self.server.takes_uploads else 503, {}
        if self.path.endswith("/graphql"):
            request = json.loads(gzip.decompress(body) if self.headers["Content-Encoding"] == "gzip" else body)
            status, data = self.server.answer(request["query"], request.get("variables") or {})
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps({"data": data}).encode())

    def do_PUT(self):
        self.do_POST()

    def log_message(self, *_):
        pass
