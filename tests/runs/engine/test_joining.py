"""Which GPUs a process takes, against a mock of JAX's initialisation. No socket is opened."""

import json
import os
import socket
import types
from unittest import mock

import jax
import pytest
from helpers import stand_in_nvidia_smi
from jax._src import distributed

from modjax._runs.engine import joining

SLURM = {"SLURM_STEP_NODELIST": "localhost", "SLURM_PROCID": "1", "SLURM_NODEID": "0"}


@pytest.fixture
def claimed(monkeypatch, tmp_path):
    """Joins on a host with some GPUs, and returns those that JAX would then open."""
    for name in [
        name for name in os.environ if name.startswith(("SLURM", "CUDA_VIS", "JAX_LOCAL"))
    ]:
        monkeypatch.delenv(name)

    def join(gpus, environment, *address):
        environment = environment | stand_in_nvidia_smi(tmp_path, gpus=gpus)
        with (
            mock.patch.dict(os.environ, environment),
            mock.patch.object(jax.distributed, "initialize") as initialize,
            mock.patch.object(jax.config, "update") as update,
        ):
            joining.join(*address or [None] * 3)
        settings = dict(call.args for call in update.call_args_list)
        if "jax_cuda_visible_devices" in settings:
            return list(map(int, settings["jax_cuda_visible_devices"].split(",")))
        return initialize.call_args.kwargs.get("local_device_ids")

    return join


@pytest.mark.parametrize(
    ("gpus", "local_id", "tasks", "more", "wanted"),
    [
        (1, 3, "4", {"SLURM_GPUS_PER_TASK": "1", "CUDA_VISIBLE_DEVICES": "0"}, [0]),
        (4, 3, "4", {"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        (4, 1, "2", {"SLURM_TRES_PER_TASK": "gres/gpu=2", "CUDA_VISIBLE_DEVICES": "2,3"}, [0, 1]),
        (4, 0, "1(x8)", {}, [0, 1, 2, 3]),
        (4, 2, "4(x2)", {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [2]),
        (4, 1, "2,4", {"SLURM_TRES_PER_TASK": "cpu=8"}, [1, 3]),
        (4, 0, "4(x2),1", {"SLURM_NODEID": "2"}, [0, 1, 2, 3]),
        (2, 2, "3", {}, [0]),
        (4, 1, "2", {"JAX_LOCAL_DEVICE_IDS": "2"}, None),
    ],
)
def test_under_slurm(claimed, gpus, local_id, tasks, more, wanted):
    place = {"SLURM_LOCALID": str(local_id), "SLURM_STEP_TASKS_PER_NODE": tasks}
    assert claimed(gpus, SLURM | place | more) == wanted


def test_processes_on_the_loopback_address_divide_the_gpus(claimed):
    assert [claimed(4, {}, "127.0.0.1:9000", 2, n) for n in range(2)] == [[0, 2], [1, 3]]


@pytest.mark.parametrize(("same_host", "wanted"), [(True, [1, 3]), (False, [0, 1, 2, 3])])
def test_processes_that_name_a_host_ask_each_other(claimed, monkeypatch, same_host, wanted):
    told = {}

    def ask(key, _):
        host, gpus = json.loads(told["modjax/gpus/1"])
        assert host == socket.gethostname()
        return told.get(key, json.dumps([host if same_host else "another", gpus]))

    client = types.SimpleNamespace(key_value_set=told.__setitem__, blocking_key_value_get=ask)
    state = types.SimpleNamespace(client=client, process_id=1, num_processes=2)
    monkeypatch.setattr(distributed, "global_state", state)
    assert claimed(4, {}, "node0:9000", 2, 1) == wanted
