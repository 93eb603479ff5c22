"""Extracts the latest release from the git history, for upgrade tests and as a benchmark baseline."""

import subprocess
import sys
import tempfile
from pathlib import Path

from mininet_scripts.isolation import LabError, run_command

LATEST_RELEASE = "fd5f05b"
_CHECKOUT = Path(__file__).resolve().parents[1]


def get_release_environment(commit: str = LATEST_RELEASE) -> dict[str, str]:
    """Return the variables that make ``ryu-manager obsta_app`` run ``commit``, unpacked once into ``build/``."""
    directory = _CHECKOUT / "build" / f"release-{commit}"
    if not directory.is_dir():
        directory.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=directory.parent) as temp_directory:
            archive, unpacked = Path(temp_directory, "release.tar"), Path(temp_directory, "release")
            unpacked.mkdir()
            try:
                git = "git", "-c", "safe.directory=*", "-C", _CHECKOUT
                run_command(*git, "archive", "--output", archive, commit, "obsta_app", "topologies")
            except LabError as error:
                raise LabError(f"this needs commit {commit} from the git history ({error})") from None
            run_command("tar", "-xf", archive, "-C", unpacked)
            # The release passes a timeout by position, which Python 3.15 rejects. It would keep no history.
            history = unpacked / "obsta_app" / "history" / "file.py"
            if history.exists():
                history.write_text(history.read_text().replace("path, _BUSY_SECONDS", "path, timeout=_BUSY_SECONDS"))
            unpacked.rename(directory)
    return {"PYTHONPATH": str(directory)}


if __name__ == "__main__":  # Precompile the release's engine, to speed up its first start.
    warm_up = "from obsta_app.engine import warm_up; warm_up()"
    subprocess.run([sys.executable, "-c", warm_up], cwd=get_release_environment()["PYTHONPATH"], check=True)
