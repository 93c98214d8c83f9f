import runpy

import pytest
from helpers import ROOT

pytest.importorskip("nbclient")


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_runs_and_is_stored_with_its_outputs(path):
    """Each notebook asserts its own conclusions."""
    assert '"image/png"' in path.read_text()
    fresh = runpy.run_path(str(ROOT / "scripts/run_notebooks.py"))["executed"](path)
    outputs = [output for cell in fresh.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
