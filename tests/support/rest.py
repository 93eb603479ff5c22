"""A REST client for a controller on the emulator."""

import os

from webob import Request

from mininet_scripts.controller import format_findings
from obsta_app.api.access import AccessMiddleware
from obsta_app.api.application import Api
from obsta_app.api.runtime import Runtime
from obsta_app.api.settings import Settings
from obsta_app.api.stores import FileStore

BACKUP_SOURCE = "10.0.0.2"
# The Unix time at which the emulated clock is 0.
EPOCH = 1_700_000_000


class RestClient:
    """Calls the web application of an emulated network's controller, and asserts the response status."""

    def __init__(self, network, state_file, files=None, recorder=None):
        self.network, self.state_file = network, state_file
        settings = self.settings = Settings(
            network.controller, FileStore(state_file), lambda: network.now, network.run_until_idle, files
        )
        self.runtime = Runtime(recorder=recorder, unix_time=lambda: EPOCH + network.now)
        if recorder:
            recorder.attach_controller(network.controller)
        self.client_uid = os.geteuid()
        api = Api(network.controller, settings, self.runtime)
        self.application = AccessMiddleware(api, lambda: network.controller.config, lambda _: self.client_uid)

    def __call__(self, request, status=200, **request_options):
        method, path = request.split()
        response = Request.blank(path, method=method, **request_options).get_response(self.application)
        assert response.status_code == status, response.text
        self.headers = response.headers
        return response.json if response.content_type == "application/json" else response.text

    def get_problems(self):
        return format_findings(self("GET /v1/health"))

    def get_notices(self):
        return format_findings(self("GET /v1/health"), "notice")
