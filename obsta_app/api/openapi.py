"""The OpenAPI document, generated from the route table."""

import re
from typing import Any

from obsta_app import __version__
from obsta_app.api import feed, parameters, schemas
from obsta_app.api.routes import ROUTES, RestRoute
from obsta_app.controller.core import Controller

_ERRORS = {
    "400": "A parameter or the body is not valid",
    "401": "The bearer token is missing or wrong",
    "403": "The request comes from another origin, is a write with the read token, or needs the operator's user",
    "404": "No such resource",
    "409": "A name is ambiguous, or a write conflicts with the topology or the configuration file",
    "503": "There is no leader, a write cannot reach etcd, or the history cannot be read",
    "307": "This controller is a standby; Location names the leader",
}
_WRITE_ERRORS = {
    "413": "The body is too large",
    "507": "The state file cannot be written; nothing was changed",
}


def build_document(controller: Controller) -> dict[str, Any]:
    paths: dict[str, dict[str, Any]] = {}
    for route in ROUTES:
        paths.setdefault(route.path, {})[route.method.lower()] = _build_operation(route)
    scrape = {"description": "Prometheus text", "content": {"text/plain": {"schema": schemas.STRING}}}
    responses = {"200": scrape, **_build_error_responses(_ERRORS)}
    paths["/metrics"] = {"get": {"operationId": "metrics", "summary": "Metrics.", "responses": responses}}
    stream = {"description": "Server-sent events", "content": {"text/event-stream": {"schema": schemas.CHANGE}}}
    summary = "For 30 s, `change` with the newest events whenever anything changes, and else `alive` each second."
    responses = {"200": stream, **_build_error_responses(_ERRORS)}
    paths[feed.PATH] = {"get": {"operationId": "changes", "summary": summary, "responses": responses}}
    return {
        "openapi": "3.1.0",
        "info": {"title": "OBSTA", "version": __version__},
        "paths": paths,
        "security": [{"token": []}] if controller.config.api_token or controller.config.api_read_token else [],
        "components": {
            "schemas": {"Error": schemas.ERROR, **parameters.build_named_schemas(controller)},
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _build_json_content(schema: schemas.Schema) -> dict[str, Any]:
    return {"content": {"application/json": {"schema": schema}}}


def _build_error_responses(errors: dict[str, str]) -> dict[str, Any]:
    return {
        status: {"description": text, **_build_json_content({"$ref": "#/components/schemas/Error"})}
        for status, text in errors.items()
    }


def _build_operation(route: RestRoute) -> dict[str, Any]:
    locations = {**dict.fromkeys(re.findall(r"{(\w+)}", route.path), "path"), **dict.fromkeys(route.query, "query")}
    response_schema = route.response_schema
    if "switch" in locations:
        note_schema = {**schemas.STRING, "description": "The selected switch, if the parameter was ambiguous"}
        response_schema = {**response_schema, "properties": {**response_schema["properties"], "note": note_schema}}
    operation = {
        "operationId": route.handler.__name__ + "_between" * ("drains/{switch}/{peer}" in route.path),
        "summary": route.handler.__doc__,
        "parameters": [
            {"name": name, "in": location, "required": location == "path", "schema": parameters.SCHEMAS[name]}
            for name, location in locations.items()
        ],
        "responses": {
            "200": {"description": "Success", **_build_json_content(response_schema)},
            **_build_error_responses(_ERRORS if route.method == "GET" else {**_ERRORS, **_WRITE_ERRORS}),
        },
    }
    if route.body:
        operation["requestBody"] = {"required": True, **_build_json_content(route.body)}
    return operation
