"""Keep a virtual environment up to date: environment.py PYTHON FOLDER EXTRAS [REQUIREMENT...]

Extras that were installed before stay. Unless one of cpu, cuda12 and cuda13 was ever named, the
CUDA extra is the one that suits this host's driver. Any number of processes may run this at once.
"""

import fcntl
import hashlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
PROCESSORS = {"cpu", "cuda12", "cuda13"}


def nvidia_smi(*arguments: str) -> str:
    try:
        return subprocess.run(
            ["nvidia-smi", *arguments], capture_output=True, text=True, timeout=60, check=True
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return ""


def cuda_extra() -> set[str]:
    """JAX's CUDA 13 needs driver 580 and compute capability 7.5; its CUDA 12, driver 525."""
    if sys.platform != "linux":
        return set()
    found = re.search(r"Driver Version\s*: (\d+)", nvidia_smi()) or re.match(
        r"(\d+)", nvidia_smi("--query-gpu=driver_version", "--format=csv,noheader")
    )
    if not found:
        return set()
    if (driver := int(found[1])) < 525:
        print(f"NVIDIA's driver {driver} is older than JAX's 525; using the CPU.", file=sys.stderr)
        return set()
    listing = nvidia_smi("--query-gpu=compute_cap", "--format=csv,noheader")
    oldest = min(map(float, re.findall(r"(?m)^\d+\.\d+$", listing)), default=7.5)
    return {"cuda13" if driver >= 580 and oldest >= 7.5 else "cuda12"}


def installed(folder: Path) -> dict[str, Any]:
    try:
        text = (folder / "installed").read_text()
    except OSError:
        return {}
    try:
        return json.loads(text)
    except ValueError:  # modjax 0.1 wrote one line, with the extras in brackets.
        return {"extras": re.findall(r"\w+", "".join(re.findall(r" \[(.*?)\] ", text)))}


def bring_up_to_date(base: str, folder: Path, extras: set[str], requirements: list[str]) -> None:
    have, python = installed(folder), folder / "bin/python"
    before = set(have.get("extras", ()))
    extras |= before - PROCESSORS if extras & PROCESSORS else before
    extras |= set() if extras & PROCESSORS else cuda_extra()
    wanted = {
        "root": str(ROOT),
        "python": os.environ.get("PYTHON") or have.get("python", ""),
        "extras": sorted(extras),
        "requirements": requirements or have.get("requirements", []),
        "project": hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest(),
    }
    if python.exists() and have == wanted:
        return

    listing = ",".join(sorted(extras - {"cpu"}))
    print(f"Setting up {folder}{f' with {listing}' * bool(listing)}.", file=sys.stderr)
    moved = any(have.get(name, wanted[name]) != wanted[name] for name in ("root", "python"))
    # The plugins of two releases of CUDA cannot live side by side.
    if moved or not (have and python.exists()) or before & PROCESSORS - {"cpu"} - extras:
        subprocess.run([base, "-m", "venv", "--clear", folder], check=True)
    project = f"{ROOT}[{listing}]" if listing else str(ROOT)
    command = [python, "-m", "pip", "install", "--editable", project, *wanted["requirements"]]
    pip = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if pip.returncode:
        sys.exit(pip.stdout + "To do without CUDA, set MODJAX_EXTRAS=cpu." * ("cuda" in listing))
    (folder / "installed").write_text(json.dumps(wanted))


def main(base: str, folder: str, extras: str, *requirements: str) -> None:
    try:
        lock = Path(f"{folder}.lock").open("a")  # noqa: SIM115
    except OSError as error:
        if installed(Path(folder)):  # A read-only clone that someone else has set up.
            return
        sys.exit(f"cannot set up {folder}: {error.strerror}")
    with lock:
        # Unlike flock, this kind of lock also holds between the hosts of a shared file system.
        fcntl.lockf(lock, fcntl.LOCK_EX)
        names = set(re.findall(r"[\w-]+", extras))
        bring_up_to_date(base, Path(folder), names, list(requirements))


if __name__ == "__main__":
    main(*sys.argv[1:])
