"""One of the two processes that `test_devices.py` starts: `two_processes.py ADDRESS RANK`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxcg


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2 + (x - centre) ** 4)


def main(address, rank):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        coordinator_address=address,
        coordinator_bind_address=address,
        num_processes=2,
        process_id=rank,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    keep_collectives_on_loopback()
    assert (jax.device_count(), jax.local_device_count()) == (2, 1)
    mesh = jax.make_mesh((2,), ("d",))

    centre = np.linspace(0, 1, 1000)
    x0, shared = jax.device_put((0 * centre, centre), NamedSharding(mesh, PartitionSpec("d")))
    result = jaxcg.minimize(bowl, x0, shared, method="hybrid")
    (shard,) = result.x.addressable_shards
    assert result.success
    np.testing.assert_allclose(shard.data, centre[500 * rank : 500 * (rank + 1)], atol=1e-6)

    centres = np.arange(6.0)
    found = jaxcg.multistart(bowl, np.ones((1, 1)), centres, in_axes=0, mesh=mesh, method="hybrid")
    assert found.best.success
    np.testing.assert_allclose(sorted(m.x[0] for m in found.minima()), centres, atol=1e-6)
    jax.distributed.shutdown()


def keep_collectives_on_loopback():
    """Gloo would listen on the address of the host's name, and JAX has no public way to say no."""
    from jax._src import distributed, xla_bridge
    from jax._src.lib import _jax

    def make_client():
        client = distributed.global_state.client
        collectives = _jax.make_gloo_tcp_collectives(client, hostname="127.0.0.1")
        return xla_bridge.make_cpu_client(collectives)

    xla_bridge.register_backend_factory("cpu", make_client, priority=0, fail_quietly=False)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
