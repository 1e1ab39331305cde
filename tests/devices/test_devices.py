"""Several devices, several processes, and programs for accelerators."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxcg

HERE = Path(__file__).parent


def start(*arguments, devices):
    # A proxy would take the coordinator's traffic off the loopback interface.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "PYTHONPATH": str(HERE.parents[1]),
    }
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def expect_success(*processes):
    try:
        outputs = [process.communicate(timeout=900)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), "\n".join(outputs)


def test_on_four_virtual_devices():
    expect_success(start("-m", "pytest", "-q", HERE / "on_virtual_devices.py", devices=4))


def test_in_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    expect_success(*(start(HERE / "two_processes.py", address, rank, devices=1) for rank in (0, 1)))


@pytest.mark.float32
@pytest.mark.parametrize("solve", [jaxcg.minimize, jaxcg.minimize_batch])
def test_exports_for_accelerators_hold_nothing_for_the_cpu(solve):
    program = jax.jit(lambda x0: solve(lambda x: jnp.sum((x - 1) ** 4), x0))

    def export(platform):
        return jax.export.export(program, platforms=[platform])(jnp.zeros((8, 3))).mlir_module()

    for text in map(export, ("cuda", "tpu")):
        assert "stablehlo.while" in text
        for word in ("xla_cpu", "custom_call", "stablehlo.send", "outfeed"):
            assert word not in text
