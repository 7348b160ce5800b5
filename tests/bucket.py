"""As much of S3 as s3fs needs, on the loopback address. Without a signature it is a plain web server."""

import contextlib
import hashlib
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

KEY, SECRET = "dummy-key-id", "dummy-secret-value"


class Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True  # botocore waits for "100 Continue".

    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in ({"Content_Length": len(body)} | headers).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        with contextlib.suppress(ConnectionError):
            self.wfile.write(body * (self.command != "HEAD"))

    def xml(self, status, tag, inner):
        self.reply(status, f"<{tag}>{inner}</{tag}>".encode())

    def refuse(self, status, code):
        self.xml(status, "Error", f"<Code>{code}</Code><Message>{code} for {self.path} and {self.signer}</Message>")

    def handle_any(self):
        server, url = self.server, urlsplit(self.path)
        query = {name: values[0] for name, values in parse_qs(url.query, keep_blank_values=True).items()}
        bucket, _, key = unquote(url.path).lstrip("/").partition("/")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.signer = "".join(re.findall(r"Credential=([^/]*)", self.headers.get("Authorization", "")))
        server.requests.append((self.command, key))
        fault = server.fault(self.command, key)
        if fault == "refuse" or self.signer not in ("", KEY):
            return self.refuse(403, "AccessDenied")
        if fault == "fail":
            return self.refuse(400, "InvalidRequest")
        if bucket != "bucket":
            return self.refuse(404, "NoSuchBucket")
        if not key:
            return self.list(query.get("prefix", ""), query.get("delimiter"))
        if self.command in ("GET", "HEAD"):
            return self.get(server.files[key], fault) if key in server.files else self.refuse(404, "NoSuchKey")
        if "uploads" in query:
            server.parts[key] = []
            return self.xml(200, "InitiateMultipartUploadResult", "<UploadId>1</UploadId>")
        if self.command == "DELETE":
            (server.parts if "uploadId" in query else server.files).pop(key, None)
            return self.reply(204)
        if "partNumber" in query:
            server.parts[key].append(body)
        else:
            server.files[key] = b"".join(server.parts.pop(key)) if "uploadId" in query else body
        self.reply(200, b"<Result></Result>" * (self.command == "POST"), ETag='"1"')

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = handle_any

    def list(self, prefix, delimiter):
        files = {key: data for key, data in sorted(self.server.files.items()) if key.startswith(prefix)}
        deep = {key for key in files if delimiter and "/" in key[len(prefix) :]}
        folders = {key[: key.index("/", len(prefix)) + 1] for key in deep}
        items = [f"<Contents><Key>{k}</Key><Size>{len(v)}</Size></Contents>" for k, v in files.items() if k not in deep]
        items += [f"<CommonPrefixes><Prefix>{folder}</Prefix></CommonPrefixes>" for folder in folders]
        self.xml(200, "ListBucketResult", f"<KeyCount>{len(items)}</KeyCount>{''.join(items)}")

    def get(self, data, fault):
        headers = {"ETag": f'"{hashlib.sha1(data).hexdigest()}"'}
        if ranged := self.server.has_ranges and re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
            start, part = int(ranged[1]), data[int(ranged[1]) : int(ranged[2] or len(data)) + 1]
            headers["Content_Range"], data = f"bytes {start}-{start + len(part) - 1}/{len(data)}", part
        self.reply(206 if ranged else 200, data[::-1] if fault == "garble" else data, **headers)


@contextlib.contextmanager
def serving():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.options = {"key": KEY, "secret": SECRET, "endpoint_url": server.url}
        (thread := threading.Thread(target=server.serve_forever, args=(0.01,))).start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


def emptied(server):
    """`fault(method, key)` may answer "refuse", "fail" or "garble"."""
    server.files, server.parts, server.requests, server.has_ranges = {}, {}, [], True
    server.fault = lambda method, key: None
    return server
