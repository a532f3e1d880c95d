"""moto's S3 with one bucket. It logs each put. While the file FOLDER/outage exists it answers with the status in it,
or 503, and while FOLDER/delay exists it holds each request for the seconds in it.

usage: s3_server.py HOST PORT FOLDER
"""

import logging
import sys
import time
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path

from moto.server import create_backend_app
from werkzeug.serving import make_server

host, port, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
s3 = create_backend_app("s3")
s3.test_client().put("/draws", base_url=f"http://{host}:{port}")


def setting(name, default):
    with suppress(FileNotFoundError):
        return (folder / name).read_text() or default
    return None


def serve(request, respond):
    time.sleep(float(setting("delay", 0) or 0))
    down = setting("outage", "503")
    if down or request["REQUEST_METHOD"] == "PUT":
        with (folder / "s3.log").open("a") as log:
            print(down or "PUT", request["PATH_INFO"], request["REMOTE_ADDR"], file=log)
    if not down:
        return s3(request, respond)
    phrase = HTTPStatus(int(down)).phrase
    respond(f"{down} {phrase}", [("Content-Type", "application/xml")])
    return [f"<Error><Code>{phrase.replace(' ', '')}</Code><Message>{phrase}.</Message></Error>".encode()]


logging.getLogger("werkzeug").setLevel(logging.ERROR)
server = make_server(host, port, serve, threaded=True)
(folder / "s3.log").touch()
server.serve_forever()
