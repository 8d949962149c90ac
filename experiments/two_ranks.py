"""The same islands and nodes on one rank and on two, with one thread a rank.

python experiments/two_ranks.py [--quick]

It starts both jobs itself, on loopback. Run it on a quiet machine with at least two cores.
"""

import argparse
import os
import socket
import statistics
import subprocess
import sys
import time

import torch

import torchsmc
from torchsmc.inference import independent_samplers, ipmcmc, island_filter

NUM_ISLANDS = 8


def measure(quick: bool) -> None:
    """What each rank runs."""
    num_particles, num_steps, repeats = (16, 5, 2) if quick else (10_000, 100, 3)
    torch.manual_seed(0)
    smc = torchsmc.SMC(torchsmc.models.RunningExample(2), num_particles=num_particles)
    y = smc.model.simulate(1, num_steps)[1]
    methods = {
        "independent_samplers": lambda y: independent_samplers(
            smc, y, num_samplers=NUM_ISLANDS, progress=False
        ),
        "island_filter": lambda y: island_filter(smc, y, num_islands=NUM_ISLANDS, progress=False),
        "ipmcmc": lambda y: ipmcmc(
            smc, y[0, :30], num_nodes=NUM_ISLANDS, num_samples=2, num_warmup=0, progress=False
        ),
    }
    for name, method in methods.items():
        method(y[:, :2])  # The first call connects the ranks.
        seconds = []
        for _ in range(repeats):
            start = time.perf_counter()
            out = method(y)
            seconds.append(time.perf_counter() - start)
        if os.environ["RANK"] == "0":
            error = statistics.stdev(seconds) / repeats**0.5
            print(
                f"| {name} | {os.environ['WORLD_SIZE']} "
                f"| {statistics.mean(seconds):.2f} ± {error:.2f} "
                f"| {getattr(out, 'bytes_sent', '')} |",
                flush=True,
            )


def launch(num_ranks: int) -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={num_ranks}"]
    if sys.platform == "linux":  # Forked ranks need not import torch again.
        torchrun += ["--run-path", "--start-method=fork"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    env = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    subprocess.run([*torchrun, *address, __file__, *sys.argv[1:]], env=env, check=True, timeout=600)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, on two ranks only")
    quick = parser.parse_args().quick
    if "RANK" in os.environ:
        measure(quick)
        return
    print("| method | ranks | seconds | bytes sent by rank 0 |\n|---|---|---|---|", flush=True)
    for num_ranks in (2,) if quick else (1, 2):
        launch(num_ranks)


if __name__ == "__main__":
    main()
