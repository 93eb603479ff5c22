"""Runs a command under User-Mode Linux, for features that the host kernel may lack.

The guest is an ordinary process without a network device. It has Open vSwitch's kernel datapath, 802.1Q, bonding,
multicast routing, FRR and igmpproxy. It mounts the host's files under an in-memory overlay. System calls are slow in
the guest, so tests must not assert on timing.
"""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from mininet_scripts.isolation import LabError, add_parent_death_signal, run_command, run_script

_BUILD_DIRECTORY = Path(__file__).resolve().parents[1] / "build" / "guest"
_PACKAGES = {"kernel": ("user-mode-linux", "busybox-static"), "daemons": ("frr", "igmpproxy")}
_MODULES = "ipv6 veth tun dummy bridge 8021q bonding openvswitch"
MAX_RUN_SECONDS = 1800
_INIT = """#!/busybox sh
set -e
/busybox --install -s /bin
# Process 1 of User-Mode Linux, and nothing else, may go on to mount things.
[ $$ = 1 ] && uname -r | grep -qx {release}
mount -t hostfs -o ro,/ none /host
insmod /host{modules}/kernel/fs/overlayfs/overlay.ko
mount -t tmpfs none /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work none /guest
cd /guest
mount -t proc none proc
mount -t sysfs none sys
mount -t devtmpfs none dev
mkdir -p dev/pts dev/shm results lib/modules
mount -t devpts none dev/pts
mount -t tmpfs none run
mount -t hostfs -o {results} none results
exec switch_root . /bin/sh /results/script
"""
_SCRIPT = """
export PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/dev/shm {environment}
ln -s {modules} /lib/modules/
ln -s /proc/self/fd /dev/fd
modprobe -a {module_names}
cp -r {daemons}/usr /
echo 'frrvty:x:998:root' >>/etc/group
cd {directory}
{command}
echo $? >/results/status
{busybox} poweroff -f
"""


def _unpack_packages(name: str) -> Path:
    """Return the directory of the Debian package set ``name``. It is not installed, so no daemon starts on the host."""
    if not (directory := _BUILD_DIRECTORY / name).is_dir():
        _BUILD_DIRECTORY.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_BUILD_DIRECTORY) as temp_directory:
            download = ["apt-get", "download", "-qq", "-o", "APT::Sandbox::User=root", *_PACKAGES[name]]
            if subprocess.run(download, cwd=temp_directory).returncode:
                subprocess.run(["apt-get", "update", "-qq"])
                if subprocess.run(download, cwd=temp_directory).returncode:
                    raise LabError(f"Debian's packages {', '.join(_PACKAGES[name])} cannot be downloaded")
            for package in Path(temp_directory).glob("*.deb"):
                run_command("dpkg-deb", "-x", package, Path(temp_directory, "root"))
            Path(temp_directory, "root").rename(directory)
    return directory


def _write_initrd(path: Path, busybox: Path, init: str) -> None:
    with tempfile.TemporaryDirectory() as temp_directory, open(path, "wb") as archive:
        for name in ("bin", "host", "changes", "guest"):
            Path(temp_directory, name).mkdir()
        shutil.copy(busybox, temp_directory)
        Path(temp_directory, "init").write_text(init)
        Path(temp_directory, "init").chmod(0o755)
        names, command = "\n".join(os.listdir(temp_directory)).encode(), [str(busybox), "cpio", "-o", "-H", "newc"]
        subprocess.run(command, input=names, stdout=archive, stderr=subprocess.DEVNULL, cwd=temp_directory, check=True)


def run_in_guest(command: Sequence[str]) -> int:
    """Run ``command`` with its output on stdout, and return its exit status. If it is empty, only prepare the guest."""
    if not shutil.which("apt-get"):
        raise LabError("the guest is built from Debian's packages, so this needs Debian or Ubuntu")
    kernel, daemons = _unpack_packages("kernel"), _unpack_packages("daemons")
    (modules,), busybox = (kernel / "usr/lib/uml/modules").iterdir(), next(kernel.glob("**/bin/busybox"))
    # Compiling the engine in the guest would take many minutes, and Numba does not recognize its CPU name.
    environment = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(_BUILD_DIRECTORY / "numba")}
    warm_up = "from obsta_app.engine import warm_up; warm_up()"
    subprocess.run([sys.executable, "-c", warm_up], env={**os.environ, **environment}, check=True)
    if not command:
        return 0
    environment.update(CI=os.environ.get("CI", ""), HOME="/root", OBSTA_DATAPATH="kernel", OBSTA_GUEST="1")
    with tempfile.TemporaryDirectory(prefix="obsta-guest-") as temp_directory:
        results = Path(temp_directory)
        paths = {
            "modules": modules,
            "daemons": daemons,
            "busybox": busybox,
            "results": results,
            "directory": Path.cwd(),
        }
        quoted_paths = {name: shlex.quote(str(path)) for name, path in paths.items()}
        settings = shlex.join(f"{name}={value}" for name, value in environment.items())
        script = _SCRIPT.format(
            **quoted_paths, environment=settings, module_names=_MODULES, command=shlex.join(command)
        )
        (results / "script").write_text(script)
        _write_initrd(results / "initrd", busybox, _INIT.format(**quoted_paths, release=modules.name))
        options = "mem=3G", f"initrd={results}/initrd", f"uml_dir={results}", "con=null", "con0=null,fd:1", "quiet"
        _boot_guest([kernel / "usr/bin/linux.uml", *options])
        if not (results / "status").exists():
            raise LabError("the guest exited before the command finished")
        return int((results / "status").read_text())


def _boot_guest(command: list[object]) -> None:
    """Run ``command`` in a new session, because the guest signals its entire process group when it halts."""
    with subprocess.Popen(
        add_parent_death_signal(command), stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, start_new_session=True
    ) as guest:
        watchdog = threading.Timer(MAX_RUN_SECONDS, _kill_process_group, (guest.pid,))
        watchdog.start()
        try:
            assert guest.stdout
            for line in guest.stdout:
                print(line.decode(errors="replace").rstrip(), flush=True)
        finally:
            watchdog.cancel()
            _kill_process_group(guest.pid)


def _kill_process_group(group_id: int) -> None:
    with suppress(ProcessLookupError):
        os.killpg(group_id, signal.SIGKILL)


if __name__ == "__main__":
    run_script(lambda: run_in_guest(sys.argv[1:]))
