"""Keeping compiled programs between commands, in the user's cache folder.

JAX runs what it finds in its cache, so each entry is sealed with a checksum when the command that
wrote it ends, and any entry without a matching seal is removed before JAX can see it.
"""

import contextlib
import hashlib
import os
import platform
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib
import platformdirs

_MOST_BYTES = 2**26
_SEAL = ".seal"


@contextlib.contextmanager
def keeping_programs(wanted: bool) -> Iterator[None]:
    """A cache that cannot be trusted or used is passed over in silence."""
    folder, setting = None, os.environ.get("MODJAX_CACHE", "")
    wanted = wanted and setting.lower() not in ("0", "off")
    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
    elif setting or not folder_in_use():
        with contextlib.suppress(OSError, RuntimeError):
            folder = _opened(Path(setting or platformdirs.user_cache_dir("modjax")).expanduser())
    if folder:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    try:
        yield
    finally:
        for entry in _entries(folder) if folder else ():
            with contextlib.suppress(OSError):
                if not _seal(entry).exists():
                    _seal(entry).write_text(_checksum(entry))


def folder_in_use() -> str | None:
    settings = jax.config.values
    return (
        settings["jax_compilation_cache_dir"] if settings["jax_enable_compilation_cache"] else None
    )


def _opened(root: Path) -> Path | None:
    """This machine's own folder, holding only sound entries."""
    folder = root / _machine()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
        return None  # Whoever else can write there could have their code run.
    room = _MOST_BYTES
    for entry in sorted(_entries(folder), key=lambda x: -x.stat().st_mtime):
        room -= entry.stat().st_size
        if room < 0 or not _is_sound(entry):
            entry.unlink(missing_ok=True)
            _seal(entry).unlink(missing_ok=True)
    return folder


def _machine() -> str:
    """Hosts may share a home folder, and code for one processor can crash another."""
    try:
        processor = re.findall(
            r"(?m)^(?:flags|Features|model name).*", Path("/proc/cpuinfo").read_text()
        )[:2]
    except OSError:
        processor = [platform.processor(), platform.node()]
    facts = repr((platform.system(), platform.machine(), processor))
    return f"jaxlib-{jaxlib.__version__}-{hashlib.sha256(facts.encode()).hexdigest()[:12]}"


def _entries(folder: Path) -> list[Path]:
    return list(folder.glob("*-cache"))


def _seal(entry: Path) -> Path:
    return entry.with_name(entry.name + _SEAL)


def _checksum(entry: Path) -> str:
    return str(zlib.crc32(entry.name.encode() + entry.read_bytes()))


def _is_sound(entry: Path) -> bool:
    return _seal(entry).is_file() and _seal(entry).read_bytes() == _checksum(entry).encode()
