import functools
from unittest import mock

import pytest

from modjax._runs.engine import device_program, devices
from modjax._runs.engine.jax_on_host import cpu_options

_optimised, _fitted = device_program._compiled, devices.fitted


@functools.cache
def _unoptimised(*arguments):
    with mock.patch.object(device_program, "cpu_options", lambda _, *x: cpu_options(0, *x)):
        return _optimised.__wrapped__(*arguments)


@pytest.fixture(autouse=True)
def quick_compiling(request, monkeypatch):
    """Skip XLA's optimiser for trials, unless a test is marked.

    That takes a third of the time. The simulator's own kernels always compile as users get them.
    """

    def compiled(kernel, *others):
        return (_optimised if kernel.tested else _unoptimised)(kernel, *others)

    def fitted(plan, kernel):  # A job draws a whole tile, however few trials it needs.
        return _fitted(plan if kernel.tested else plan._replace(tile=min(plan.tile, 1024)), kernel)

    if not request.node.get_closest_marker("optimised"):
        compiled.cache_clear = _unoptimised.cache_clear
        monkeypatch.setattr(device_program, "_compiled", compiled)
        monkeypatch.setattr(devices, "fitted", fitted)
