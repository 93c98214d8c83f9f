"""Finding the function that `modjax run` names."""

import importlib
import importlib.machinery
import importlib.util
import sys
import traceback
import types
from pathlib import Path

from modjax._runs.kernels.user_trial import Trial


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
        raise ValueError(f"cannot load {source}: {type(error).__name__}{where}: {error}") from error
    if not callable(trial := getattr(module, name, None)):
        raise ValueError(f"{source} has no function {name!r}")
    return trial


def _run_file(path: Path) -> types.ModuleType:
    """From its source, since cached bytecode can miss an edit made within the same second."""
    module = sys.modules["modjax_trial"] = types.ModuleType("modjax_trial")
    module.__file__ = str(path)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
