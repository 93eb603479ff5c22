import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.environment import skip_or_fail

pytestmark = pytest.mark.tools


@pytest.mark.parametrize("max_examples", ["5", pytest.param("25", marks=pytest.mark.slow)])
def test_schemathesis_finds_no_error_and_no_mismatch(process, streaming, tmp_path, max_examples):
    tool = Path(sys.executable).with_name("schemathesis")
    if not tool.exists():
        skip_or_fail("Schemathesis is not installed; it needs Python 3.10")
    command = [tool, "run", f"{process.api.url}/openapi.json", "--checks", "all", "--seed", "1"]
    command += "--max-examples", max_examples
    # Exclude the server-sent events route, since each request to it lasts for seconds.
    result = subprocess.run(
        [*command, "--exclude-path", "/v1/changes", "--generation-database", "none"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=400,
    )
    print(result.stdout, result.stderr)
    assert result.returncode == 0
    assert process.get_metric("obsta_exceptions_total") == 0
