"""Finding the function that `modjax run` names."""

import contextlib
import importlib
import importlib.util
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path

from modjax._runs.trials.outcomes import Trial

_MAIN_OF_WORKERS = "__mp_main__"
"""The name under which multiprocessing's workers run the main script."""


@contextlib.contextmanager
def restoring_imports() -> Iterator[None]:
    """Undoes what `load_trial` registers, for a caller that goes on after the command."""
    path, before = list(sys.path), dict(sys.modules)
    try:
        yield
    finally:
        sys.path[:] = path
        for name in [name for name, x in sys.modules.copy().items() if type(x) is _TrialModule]:
            del sys.modules[name]
            if name in before:
                sys.modules[name] = before[name]


class _TrialModule(types.ModuleType):
    """The module of a trial's file."""


def load_trial(target: str) -> Trial:
    """From FILE.py:FUNCTION, or MODULE:FUNCTION."""
    source, _, name = target.rpartition(":")
    if not (source and name.isidentifier()):
        raise ValueError(
            f"name the trial as FILE.py:FUNCTION, such as study.py:trial, got {target!r}"
        )
    path = Path(source).expanduser()
    if not path.is_file() and (path.suffix == ".py" or len(path.parts) > 1):
        raise ValueError(f"cannot read {source}: there is no such file")
    # As with python itself, the file's neighbours can be imported.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        module = _run_file(path) if path.is_file() else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        lines = [
            x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == str(path)
        ]
        where = f" on line {lines[-1]}" if lines else ""
        cause = f"{type(error).__name__}{where}: {error}".removesuffix(": ")
        raise ValueError(f"cannot load {source}: {cause}") from error
    if not callable(trial := getattr(module, name, None)):
        raise ValueError(f"{source} has no function {name!r}")
    return trial


def _run_file(path: Path) -> types.ModuleType:
    """Run a file as a module that worker processes can import too.

    It is run from its source, since cached bytecode can miss an edit made within the same second.
    """
    module = _TrialModule(path.stem if _imports_by_name(path) else _MAIN_OF_WORKERS)
    module.__file__ = str(path.absolute())
    sys.modules[module.__name__] = module
    if module.__name__ == _MAIN_OF_WORKERS:  # Workers will then run the file from its path.
        sys.modules["__main__"] = module
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def _imports_by_name(path: Path) -> bool:
    if "." in path.stem or path.stem in sys.modules:
        return False
    importlib.invalidate_caches()
    found = importlib.util.find_spec(path.stem)
    return bool(found and found.origin and Path(found.origin).resolve() == path.resolve())
