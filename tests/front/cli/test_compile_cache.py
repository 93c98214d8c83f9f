from unittest import mock

import jax
import pytest
from helpers import start_modjax

from modjax._front.cli import compile_cache


def folder_used(monkeypatch, setting, wanted=True, meanwhile=lambda folder: None):
    monkeypatch.setenv("MODJAX_CACHE", str(setting))
    with mock.patch.object(jax.config, "update") as update, compile_cache.keeping_programs(wanted):
        folder = dict(call.args for call in update.call_args_list).get("jax_compilation_cache_dir")
        meanwhile(folder)
    return folder


def test_only_entries_that_were_sealed_here_are_left_for_jax(monkeypatch, tmp_path):
    def write(folder):
        for name in ("sound", "damaged", "swapped"):
            (tmp_path / folder / f"{name}-cache").write_text(name)

    folder = tmp_path / folder_used(monkeypatch, tmp_path, meanwhile=write)
    (folder / "damaged-cache").write_text("damagee")
    (folder / "foreign-cache").write_text("foreign")
    for suffix in ("", ".seal"):
        (folder / f"swapped-cache{suffix}").write_bytes(
            (folder / f"sound-cache{suffix}").read_bytes()
        )
    assert folder_used(monkeypatch, tmp_path) == str(folder)
    assert [path.name for path in folder.glob("*-cache")] == ["sound-cache"]


def test_a_cache_that_is_off_unusable_or_open_to_others_is_passed_over(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    assert folder_used(monkeypatch, tmp_path, wanted=False) is None
    assert folder_used(monkeypatch, "off") is folder_used(monkeypatch, tmp_path / "file") is None
    assert list(tmp_path.iterdir()) == [tmp_path / "file"]
    (tmp_path / folder_used(monkeypatch, tmp_path)).chmod(0o777)
    assert folder_used(monkeypatch, tmp_path) is None


@pytest.mark.slow
def test_a_command_reuses_its_programs_and_survives_their_damage(tmp_path, monkeypatch):
    def run():
        process = start_modjax("sweep --ratio 5 --samples 1e4", tmp_path, settings)
        return *process.communicate(timeout=200), process.returncode

    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    settings = {"MODJAX_CACHE": str(tmp_path / "cache")}
    first, entries = run(), sorted(tmp_path.glob("cache/*/*-cache"))
    written = [entry.stat().st_mtime_ns for entry in entries]
    assert first[1:] == ("", 0) and entries
    assert run() == first and written == [
        x.stat().st_mtime_ns for x in sorted(tmp_path.glob("cache/*/*-cache"))
    ]
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:-9])
    assert run() == first
