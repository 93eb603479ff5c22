"""JSON responses. An error response has the HTTP status and the cause."""

import json
from collections.abc import Iterator, Mapping

from webob import Response


class ApiError(Exception):
    """A failed request, with the HTTP ``status`` and the extra ``headers`` of its response."""

    def __init__(self, status: int, cause: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(cause)
        self.status = status
        self.headers = headers or {}

    def to_response(self) -> Response:
        response = build_json_response({"error": str(self), "status": self.status}, self.status)
        response.headers.update(self.headers)
        return response


def build_json_response(document: Mapping[str, object], status: int = 200) -> Response:
    """Return ``document`` as a response. An iterator value becomes an array, encoded one item at a time."""
    chunks: list[bytes] = []
    for name, value in document.items():
        chunks.append(f"{', ' if chunks else '{'}{json.dumps(name)}: ".encode())
        if isinstance(value, Iterator):
            chunks += (
                b"[",
                *(f"{', ' if index else ''}{json.dumps(item)}".encode() for index, item in enumerate(value)),
                b"]",
            )
        else:
            chunks.append(json.dumps(value).encode())
    chunks.append(b"}\n" if chunks else b"{}\n")
    return Response(
        status=status, app_iter=chunks, content_type="application/json", content_length=sum(map(len, chunks))
    )
