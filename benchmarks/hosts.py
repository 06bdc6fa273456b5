"""Ranks on separate hosts, which are network namespaces with slow links. It needs root."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from astropy.io import fits

from benchmarks.big_fields import Survey, make
from benchmarks.common import heading, row
from benchmarks.contests import scratch

COUNT, RATE = 3, "1gbit"
FIELD = Survey(size=1024, points=250, steps=24, channels=2)
PREFIX = f"muffin{os.getpid()}-"  # of the namespaces
SWITCH = f"{PREFIX}switch"
# MPICH calls this in place of ssh, as: -x HOST COMMAND…
LAUNCHER = f"""#!/bin/sh
host=$2
shift 2
exec ip netns exec "{PREFIX}$host" unshare --uts sh -c "hostname $host; $*"
"""
OVER_TCP = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "link0"}


def address(number: int) -> str:
    return f"10.77.0.{number + 1}"


def within(namespace: str, command: str) -> str:
    return subprocess.check_output(["ip", "netns", "exec", namespace, *command.split()], text=True)


@contextmanager
def network() -> Iterator[None]:
    """It has no link to this machine's own network."""
    hosts = [PREFIX + address(number) for number in range(COUNT)]
    try:
        for name in (SWITCH, *hosts):
            subprocess.run(["ip", "netns", "add", name], check=True)
        within(SWITCH, "ip link add hub up type bridge")
        for number, host in enumerate(hosts):
            within(SWITCH, f"ip link add port{number} type veth peer link0 netns {host}")
            within(SWITCH, f"ip link set port{number} master hub up")
            within(host, f"ip address add {address(number)}/24 dev link0")
            within(host, "ip link set link0 up")
            within(host, "ip link set lo up")
            within(host, f"tc qdisc add dev link0 root tbf rate {RATE} burst 1mb latency 50ms")
        yield
    finally:
        for name in (SWITCH, *hosts):
            subprocess.run(["ip", "netns", "delete", name], check=False)


def sent() -> int:
    """Bytes, by all hosts."""
    links = json.loads(within(SWITCH, "ip -json -stats link show master hub"))
    return sum(link["stats64"]["rx"]["bytes"] for link in links)


def start(count: int, grid: dict[str, Any], *options: str) -> subprocess.Popen[bytes]:
    launcher = Path("launcher").absolute()
    launcher.write_text(LAUNCHER)
    launcher.chmod(0o755)
    command = [
        "ip",
        "netns",
        "exec",
        PREFIX + address(0),
        str(Path(sys.executable).parent / "mpiexec"),
    ]
    command += ["-launcher", "ssh", "-launcher-exec", str(launcher), "-localhost", address(0)]
    command += ["-hosts", ",".join(map(address, range(count))), "-n", str(count)]
    command += [sys.executable, "-m", "muffin_task", "image", "field.ms", "--threads=1", "--quiet"]
    command += [f"--{name}={value}" for name, value in grid.items()]
    return subprocess.Popen([*command, *options], env=os.environ | OVER_TCP)


def finished(count: int, grid: dict[str, Any], *options: str) -> tuple[str, str]:
    """The seconds and the megabytes."""
    before, started = sent(), time.perf_counter()
    if start(count, grid, *options).wait():
        raise RuntimeError(f"the run on {count} hosts failed")
    return f"{time.perf_counter() - started:.1f}", f"{(sent() - before) / 1e6:.0f}"


def kill_a_rank(run: subprocess.Popen[bytes], manifest: Path) -> float:
    """Once it is solving. Returns the seconds until the others have ended."""
    while not (manifest.exists() and '"solving"' in manifest.read_text()):
        if run.poll() is not None:
            raise RuntimeError("the run ended before a rank could be killed")
        time.sleep(0.02)
    processes = psutil.Process(run.pid).children(recursive=True)
    next(p for p in processes if p.environ().get("PMI_RANK") == "1").send_signal(signal.SIGKILL)
    killed = time.perf_counter()
    if not run.wait():
        raise RuntimeError("the run ended well without one of its ranks")
    return time.perf_counter() - killed


def difference(prefix: str) -> str:
    ours, alone = (fits.getdata(f"{name}.model.fits") for name in (prefix, "1"))
    return f"{np.abs(ours - alone).max() / alone.max():.1g}"


def main() -> None:
    if os.geteuid():
        print("network namespaces need root")
        return
    heading("Hosts", "Seconds", "Sent, MB", "Model's difference over its peak")
    with scratch(), network():
        grid = make(FIELD)
        rows = [(n, *finished(int(n), grid, f"--out={n}"), difference(n)) for n in "12"]
        run = start(2, grid, "--out=killed", "--checkpoint-every=30")
        seconds = kill_a_rank(run, Path("killed.checkpoint/checkpoint.json"))
        name = f"Resumed on {COUNT}, after a kill that ended the rest in {seconds:.1f} s"
        resumed = finished(COUNT, grid, "--out=killed", "--resume")
        rows.append((name, *resumed, difference("killed")))
    for cells in rows:
        row(*cells)
