"""One batch of problems, sharded over two processes with `jax.distributed`.

Run with no argument: it starts both processes on this machine, bound to loopback. On a cluster,
each host runs `work` with the coordinator's address instead.
"""

import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import epsmd_jax as ep

PROCESSES = 2

# The nearest point to (3, 4) within a radius r is r·(0.6, 0.8).
problem = ep.Problem(
    lambda x, radius: jnp.sum((x - jnp.array([3.0, 4.0])) ** 2),
    ineq=lambda x, radius: x @ x - radius**2,
)


def work(address: str, process: int) -> None:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(address, PROCESSES, process, coordinator_bind_address=address)
    sharding = NamedSharding(Mesh(np.array(jax.devices()), "batch"), PartitionSpec("batch"))
    all_radii = np.linspace(0.5, 4.0, 8, dtype=np.float32)
    radii = jax.make_array_from_callback(all_radii.shape, sharding, lambda index: all_radii[index])

    result = jax.jit(jax.vmap(lambda radius: ep.solve(problem, jnp.ones(2), args=(radius,))))(radii)

    held = sum(len(shard.data) for shard in result.x.addressable_shards)
    answers = multihost_utils.process_allgather(result.x, tiled=True)
    error = np.abs(answers - np.outer(all_radii, [0.6, 0.8])).max()
    print(f"process {process} solved {held} of {len(answers)}; largest error {error:.1e}")
    jax.distributed.shutdown()


def launch() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # The workers print at the same moment, so on one shared stream their lines would mix.
    command = [sys.executable, __file__, address]
    workers = [
        subprocess.Popen([*command, str(i)], stdout=subprocess.PIPE, text=True)
        for i in range(PROCESSES)
    ]
    try:
        for worker in workers:
            output, _ = worker.communicate(timeout=240)
            print(output, end="")
        return max(abs(worker.returncode) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    sys.exit(launch() if len(sys.argv) == 1 else work(sys.argv[1], int(sys.argv[2])))
