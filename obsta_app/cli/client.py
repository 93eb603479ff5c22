"""A small client of the controller's REST API."""

import http.client
import json
import urllib.error
import urllib.parse
import urllib.request
from typing import Any

DEFAULT_URL = "http://127.0.0.1:8080"
_TIMEOUT_SECONDS = 30


class ControllerError(Exception):
    """The controller is unreachable, or has rejected the request."""


class _NoRedirectHandler(urllib.request.HTTPRedirectHandler):
    """Disables automatic redirects, so that the token is sent only to controllers."""

    def redirect_request(self, *_: Any) -> None:
        return None


class Client:
    """Sends requests to the controller at ``url``, with an optional bearer ``token``. Raises ControllerError."""

    def __init__(self, url: str = DEFAULT_URL, token: str | None = None) -> None:
        self.url, self._token = (url if "://" in url else f"http://{url}").rstrip("/"), token
        if not self.url.startswith(("http://", "https://")):
            raise ControllerError(f"{url} is not an http or https address")
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), _NoRedirectHandler)

    def request_json(self, method: str, *path: object, body: object = None, **query: object) -> Any:
        """Return the decoded response. ``path`` holds the segments after ``/v1``, and ``query`` the parameters."""
        segments = "/".join(urllib.parse.quote(str(segment), safe="") for segment in path)
        parameters = urllib.parse.urlencode({name: value for name, value in query.items() if value is not None})
        text = self.fetch_text(method, f"/v1/{segments}{'?' * bool(parameters)}{parameters}", body)
        try:
            return json.loads(text)
        except ValueError:
            raise ControllerError(f"{self.url} does not answer like an OBSTA controller") from None

    def fetch_text(self, method: str, target: str, body: object = None, is_redirected: bool = False) -> str:
        """Return the response body for ``target``. Follow one redirect to the leader, and store it as ``url``."""
        headers = {
            "Content-Type": "application/json",
            **({"Authorization": f"Bearer {self._token}"} if self._token else {}),
        }
        data = None if body is None else json.dumps(body).encode()
        try:
            with self._opener.open(
                urllib.request.Request(self.url + target, data, headers, method=method), timeout=_TIMEOUT_SECONDS
            ) as response:
                return response.read().decode(errors="replace")
        except urllib.error.HTTPError as error:
            try:
                cause = json.load(error)["error"]
                if error.code == 307 and not is_redirected and (leader := error.headers["Location"]):
                    self.url = Client(urllib.parse.urljoin(leader, "/")).url
                    return self.fetch_text(method, target, body, is_redirected=True)
            except ValueError, KeyError, TypeError:
                cause = f"{self.url} answered {error.code} {error.reason}"
            raise ControllerError(cause + " (set OBSTA_TOKEN)" * (error.code == 401)) from None
        except (OSError, http.client.HTTPException) as error:
            raise ControllerError(f"no controller at {self.url}: {getattr(error, 'reason', error)}") from None

    def list_items(self, name: str, **query: object) -> list[Any]:
        """Return the items of all pages of the collection ``name``."""
        items, offset = [], 0
        while offset is not None:
            page = self.request_json("GET", name, offset=offset, **query)
            items += page[name]
            offset = page["next_offset"]
        return items
