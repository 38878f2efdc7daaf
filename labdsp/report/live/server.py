"""The live view's web server. It serves a fixed set of addresses, and to this computer alone."""

import functools
import json
import logging
import os
import re
import socketserver
import time
import zlib
from collections.abc import Callable, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import parse_qsl

from labdsp._settings import Settings
from labdsp.errors import LabdspError, SettingsError
from labdsp.report.live.choice import Criteria, Filter, Pick
from labdsp.report.live.view import View

_Choice = TypeVar("_Choice", bound=Settings)
_ADDRESS = "127.0.0.1"
_USUAL_PORTS = range(20_000, 26_000)
"""Below the ports that systems hand out by themselves."""
_RETRY_S = 0.1
# Any port, because an SSH tunnel may end on another. Any other name may be a web site's, which
# has been pointed at this computer to read the page.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?", re.IGNORECASE)
_SCRIPT = "text/javascript; charset=utf-8"
_STATIC = {
    "/": (__package__, "static/page.html", "text/html; charset=utf-8"),
    "/page.css": (__package__, "static/page.css", "text/css; charset=utf-8"),
    "/page.js": (__package__, "static/page.js", _SCRIPT),
    "/parts.js": (__package__, "static/parts.js", _SCRIPT),
    "/plotly.js": ("plotly", "package_data/plotly.min.js", _SCRIPT),
}
_DOWNLOADS = {"pdf": "application/pdf", "png": "image/png", "csv": "text/csv; charset=utf-8"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data: blob:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class _Reply(NamedTuple):
    content: bytes
    kind: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK
    file_name: str | None = None


class Server(socketserver.ThreadingTCPServer):
    """Serves the page of a folder, once `serve_forever` is called.

    Args:
        folder: A campaign, or a folder of captures.
        port: With 0, the folder's usual one, or any other if that is taken. So an open page finds
            the next viewer of the same folder.
        criteria: What makes a capture an outage.
        patience_s: How long to wait for an earlier viewer to give up the port.

    Attributes:
        url: The page's address.
    """

    daemon_threads, request_queue_size = True, 32
    allow_reuse_address = os.name != "nt"  # on Windows it would let two servers share a port

    def __init__(
        self, folder: Path, port: int = 0, criteria: Criteria | None = None, patience_s: float = 0
    ) -> None:
        self.view = View(folder, criteria or Criteria())
        digest = zlib.crc32(os.fsencode(os.path.normcase(self.view.folder.resolve())))
        wanted = port or _USUAL_PORTS[digest % len(_USUAL_PORTS)]
        tries = [wanted] * (1 + round(patience_s / _RETRY_S)) + [0] * (not port)
        for left, each in zip(range(len(tries))[::-1], tries, strict=True):
            try:
                super().__init__((_ADDRESS, each), _Handler)
                break
            except OSError as error:
                if not left:
                    raise LabdspError(
                        f"cannot use port {each} ({error.strerror}): choose another --port, or "
                        "leave it out"
                    ) from error
                time.sleep(_RETRY_S)
        self.url = f"http://{_ADDRESS}:{self.server_address[1]}"

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser may hang up at any time, which is not worth a message."""
        logging.getLogger("labdsp").debug("a request broke off", exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: Server

    def do_GET(self) -> None:
        reply = self._reply()
        self.send_response(reply.status)
        headers = _HEADERS | {"Content-Type": reply.kind, "Content-Length": len(reply.content)}
        if reply.file_name:
            headers["Content-Disposition"] = f'attachment; filename="{reply.file_name}"'
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(reply.content)

    def _reply(self) -> _Reply:
        if not _OWN_HOST.fullmatch(", ".join(self.headers.get_all("Host", []))):
            return _refusal(HTTPStatus.FORBIDDEN, f"open this page as {_ADDRESS} or as localhost")
        path, _, query = self.path.partition("?")
        try:
            return _answer(self.server.view, path, dict(parse_qsl(query, errors="surrogatepass")))
        except (SettingsError, UnicodeError) as error:
            return _refusal(HTTPStatus.BAD_REQUEST, str(error))
        except LabdspError as error:
            return _refusal(HTTPStatus.NOT_FOUND, str(error))
        except Exception as error:
            logging.getLogger("labdsp").debug("answering %s failed", path, exc_info=True)
            return _refusal(HTTPStatus.INTERNAL_SERVER_ERROR, f"unexpected {error!r}")

    def log_message(self, format: str, *args: Any) -> None:
        logging.getLogger("labdsp").debug(format, *args)


def _refusal(status: HTTPStatus, cause: str) -> _Reply:
    return _Reply(cause.encode(errors="backslashreplace"), status=status)


def _answer(view: View, path: str, query: Mapping[str, str]) -> _Reply:
    if path in _STATIC:
        return _static(path)
    pick, file = _parse(Pick, query, "pick"), query.get("file", "")
    if path == "/figure" and (extension := query.get("format", "")) in _DOWNLOADS:
        chart = view.chart(query.get("name", ""), pick, file)
        stem = f"{Path(file).stem} {chart.panel.title}" if file else chart.panel.name
        name = re.sub(r"[^A-Za-z0-9]+", "-", stem).strip("-")
        content = chart.csv() if extension == "csv" else chart.picture(extension)
        return _Reply(content, _DOWNLOADS[extension], file_name=f"{name}.{extension}")
    answers: dict[str, Callable[[], Any]] = {
        "/status": lambda: view.status(is_resting="resting" in query),
        "/overview": lambda: view.overview(pick),
        "/captures": lambda: view.captures(pick, _parse(Filter, query, "filter")),
        "/facts": lambda: view.facts(file),
        "/plots": lambda: view.plots(file),
    }
    if path not in answers:
        return _refusal(HTTPStatus.NOT_FOUND, "there is no such page")
    return _Reply(json.dumps(answers[path](), allow_nan=False).encode(), "application/json")


@functools.cache
def _static(path: str) -> _Reply:
    package, name, kind = _STATIC[path]
    return _Reply(resources.files(package).joinpath(name).read_bytes(), kind)


def _parse(kind: type[_Choice], query: Mapping[str, str], key: str) -> _Choice:
    try:
        return kind.parse(json.loads(query.get(key, "{}")), key)
    except ValueError as error:
        raise SettingsError(f"{key}: {error}") from error
