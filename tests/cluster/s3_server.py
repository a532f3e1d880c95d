"""moto's S3 with one bucket. It logs each put, and answers 503 while the file FOLDER/outage exists.

usage: s3_server.py HOST PORT FOLDER
"""

import logging
import sys
from pathlib import Path

from moto.server import create_backend_app
from werkzeug.serving import make_server

host, port, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
s3 = create_backend_app("s3")
s3.test_client().put("/draws", base_url=f"http://{host}:{port}")


def serve(request, respond):
    down = (folder / "outage").exists()
    if down or request["REQUEST_METHOD"] == "PUT":
        with (folder / "s3.log").open("a") as log:
            print("503" if down else "PUT", request["PATH_INFO"], file=log)
    if not down:
        return s3(request, respond)
    respond("503 Service Unavailable", [("Content-Type", "application/xml")])
    return [b"<Error><Code>ServiceUnavailable</Code><Message>Try again.</Message></Error>"]


logging.getLogger("werkzeug").setLevel(logging.ERROR)
server = make_server(host, port, serve, threaded=True)
(folder / "s3.log").touch()
server.serve_forever()
