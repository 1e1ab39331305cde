"""Compiling for an H100 on a machine that has no GPU. It needs JAX's CUDA plugin."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax._src import xla_bridge

# As in XLA's own description of the H100 SXM.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "shared_memory_per_core": 233472,
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 232448,
    "l2_cache_size": 52428800,
    "device_memory_size": 84942979072,
    "memory_bandwidth": 3352320000000,
    "cuda_compute_capability": "{ major: 9 }",
}


@functools.cache
def device() -> jax.Device:
    """A device that can be compiled for and not run on. JAX has no public way to make one."""
    jax.devices()  # loads the plugins
    factory = xla_bridge._topology_factories.get("cuda")
    if factory is None:
        raise RuntimeError("JAX's CUDA plugin is missing: run `make gpu`, which installs it")
    figures = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    description = (
        f'platform_name: "CUDA" device_description_str: "H100" '
        f"gpu_device_info {{ {figures} }} dnn_version_info {{ major: 9 }}"
    )
    return factory("", target_config=description, topology="1x1x1")._make_compile_only_devices()[0]


def compiled(function: Callable[..., Any], *shapes: tuple[int, ...]) -> str:
    """The optimised HLO of `function` on float32 arrays of these shapes."""
    where = jax.sharding.SingleDeviceSharding(device())
    operands = [jax.ShapeDtypeStruct(shape, "float32", sharding=where) for shape in shapes]
    return jax.jit(function).lower(*operands).compile().as_text()
