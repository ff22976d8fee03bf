"""Runs on two "nodes" that talk over TCP: namespaces with their own host name, shared memory and local folder.

A cable joins the two, and neither has a route to anywhere else. Run as a script, this file is what the ranks execute.
"""

import json
import os
import shlex
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

import lymph_mpi as lm
from lymph_mpi.running import stopping

CASE = Path(__file__).with_name("front.toml")
SHORT = {"time.end": 0.12, "mesh.voronoi": 40, "output.formats": ["vtu"]}
ADDRESSES = {"node-a": "192.0.2.1", "node-b": "192.0.2.2"}
SPACES = ("--uts", "--net", "--mount", "--ipc")
# The process that holds a node's namespaces ends when its input does.
NODE = """
hostname "$0"
mount -t tmpfs tmpfs /dev/shm
mount -t tmpfs tmpfs "$1/local"
mount -t sysfs sysfs /sys
mount --bind "$1/hosts" /etc/hosts
ip link set lo up
echo ready
exec cat
"""


def end_processes(network):
    """Those of one node. The launcher cannot end its daemon on a node that is cut off."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if os.readlink(process / "ns/net") == network:
                os.kill(int(process.name), signal.SIGKILL)


class Nodes:
    def __init__(self, folder, stack):
        self.folder, self.local = folder, folder / "local"
        self.local.mkdir()
        (folder / "hosts").write_text(
            "".join(f"{a} {n}\n" for n, a in (ADDRESSES | {"localhost": "127.0.0.1"}).items())
        )
        self.holders = {}
        for name in ADDRESSES:
            command = ["unshare", *SPACES, "sh", "-ec", NODE, name, folder]
            holder = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            assert holder.stdout.readline(), "No namespaces can be made here."
            self.holders[name] = holder.pid
            stack.callback(end_processes, os.readlink(f"/proc/{holder.pid}/ns/net"))
        self.call("node-a", *f"ip link add cable type veth peer name cable netns {self.holders['node-b']}".split())
        for name, address in ADDRESSES.items():
            # An IPv6 address would be unusable for its first seconds, and MPICH may choose it all the same.
            self.call(name, "ip", "link", "set", "cable", "addrgenmode", "none")
            self.call(name, "sh", "-ec", f"ip address add {address}/24 dev cable; ip link set cable up")
        for name in ADDRESSES:
            self.call(
                name, "timeout", 20, "sh", "-c", "until grep -qx up /sys/class/net/cable/operstate; do sleep 0.02; done"
            )
        # In place of ssh: options, the host, and a command.
        self.agent = folder / "agent"
        self.agent.write_text(
            '#!/bin/sh\nwhile [ "$1" != node-b ]; do shift; done\nshift\n'
            f'exec {shlex.join(self.entering("node-b"))} sh -c "$*"\n'
        )
        self.agent.chmod(0o755)

    def entering(self, name):
        return ["nsenter", *SPACES, f"--target={self.holders[name]}"]

    def call(self, name, *command):
        return subprocess.check_output([*self.entering(name), *map(str, command)], text=True)

    def run(self, *arguments, until=lambda: False):
        """One rank on each node. The exit status, if the launcher ends before the condition holds, and its output."""
        from support import mpi_installation, mpi_settings

        kind, launcher = mpi_installation()
        hosts = ["--map-by", "node", "--host"] if kind == "openmpi" else ["-hosts"]
        hosts.append(",".join(ADDRESSES))
        settings = {
            "OMPI_MCA_btl": "self,tcp",
            "OMPI_MCA_plm_rsh_agent": str(self.agent),
            "PRTE_MCA_plm_ssh_agent": str(self.agent),
            "HYDRA_LAUNCHER": "ssh",
            "HYDRA_LAUNCHER_EXEC": str(self.agent),
            "MPIR_CVAR_CH4_NETMOD": "ofi",  # MPICH's other choice, UCX, stalls now and then on TCP
            "FI_PROVIDER": "tcp",
            "FI_TCP_IFACE": "cable",
            "TMPDIR": "/dev/shm",
            "LYMPH_TEST_CLUSTER": "1",
        }
        command = [*self.entering("node-a"), launcher, *hosts, "-n", "2", sys.executable, __file__, *arguments]
        # Not a pipe, which the launcher's daemon on a node that is cut off would hold open.
        with open(self.folder / "log", "w") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            process = subprocess.Popen(command, env=mpi_settings() | settings, **streams)
        deadline = time.monotonic() + 120
        while (status := process.poll()) is None and not until() and time.monotonic() < deadline:
            time.sleep(0.05)
        process.kill()
        process.wait()
        return status, self.output()

    def output(self):
        return (self.folder / "log").read_text()


@pytest.fixture
def nodes(tmp_path):
    if os.geteuid():
        pytest.skip("Making the nodes takes root.")
    with ExitStack() as stack:
        yield Nodes(tmp_path, stack)


def refused_and_shared(local, shared):
    Path(local).mkdir()
    Path(local, ".lock").write_text("left by a killed run")
    with pytest.raises(lm.InputError, match="Rank 1, on node-b, has a folder .* of its own"):
        lm.run(CASE, local, overrides=SHORT, callback=lambda *_: pytest.fail("the run began"))
    assert lm.run(CASE, shared, overrides=SHORT, walltime=3600, quiet=True).finished


@pytest.mark.launches
def test_two_nodes_agree_with_one_rank_and_need_a_shared_folder(nodes):
    status, output = nodes.run("refused_and_shared", nodes.local / "out", nodes.folder / "out")
    assert status == 0, output
    alone, spread = lm.run(CASE, overrides=SHORT, quiet=True), lm.Snapshot(nodes.folder / "out")
    summary = json.loads((nodes.folder / "out/summary.json").read_text())
    assert (summary["ranks"], spread.step, summary["degrees"]) == (2, 12, alone.summary["degrees"])
    assert summary["integrals"] == pytest.approx(alone.summary["integrals"], rel=1e-9)
    [cable] = json.loads(nodes.call("node-b", "ip", "-json", "-statistics", "link", "show", "cable"))
    assert cable["stats64"]["rx"]["packets"] > 200


def cut_off(folder):
    def cut(*_):
        if lm.rank() == 1:
            subprocess.run(["ip", "link", "set", "cable", "down"], check=True)

    os.symlink(f"/proc/{os.getpid()}/exe", Path(folder, f"rank-{lm.rank()}"))
    stopping.LEAST_GRACE = 2
    lm.run(CASE, overrides=SHORT, walltime=0.01, callback=cut, quiet=True)


@pytest.mark.launches
def test_a_cut_link_does_not_outlive_the_wall_time(nodes):
    """Some launchers go on waiting for the node that is cut off, so it is the first rank's end that counts."""
    rank = nodes.folder / "rank-0"

    def has_ended():
        return rank.is_symlink() and not rank.exists() and "error: The wall time is over" in nodes.output()

    nodes.run("cut_off", nodes.folder, until=has_ended)
    assert has_ended(), nodes.output()


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
