"""Set up shm-service in .venv, then run its demo or its tests.

python3 start.py demo [--port N] [--no-browser]
python3 start.py test [pytest's options]
"""

import hashlib
import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
JOBS = {"demo": ("plot", ["shm_service", "demo"]), "test": ("test", ["pytest"])}
OLDEST_PYTHON = (3, 11)


def install(extra: str) -> None:
    """Install once for each state of pyproject.toml."""
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamp = ENVIRONMENT / f"installed-{extra}"
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing into {ENVIRONMENT}; this happens once.", file=sys.stderr, flush=True)
    if not PYTHON.with_name("pip.exe" if os.name == "nt" else "pip").exists() and subprocess.call(
        [sys.executable, "-m", "venv", str(ENVIRONMENT)]
    ):
        sys.exit("Could not make .venv. On Debian or Ubuntu, install python3-venv first.")
    pip = [str(PYTHON), "-m", "pip", "install", "--quiet", "--no-compile", "-e", f".[{extra}]"]
    if subprocess.call(pip, cwd=ROOT):
        sys.exit("The installation failed; pip gives the cause above.")
    stamp.write_text(wanted)


def main() -> int:
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(f"shm-service needs Python 3.11 or later; this is {sys.version.split()[0]}.")
    if len(sys.argv) < 2 or sys.argv[1] not in JOBS:
        print(__doc__, file=sys.stderr)
        return 2
    extra, module = JOBS[sys.argv[1]]
    install(extra)
    command = [str(PYTHON), "-m", *module, *sys.argv[2:]]
    os.chdir(ROOT)
    if os.name != "nt":
        os.execv(command[0], command)
    with subprocess.Popen(command) as child:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the child
        return child.wait()


if __name__ == "__main__":
    sys.exit(main())
