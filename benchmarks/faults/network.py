"""Hosts in network namespaces of their own, on one bridge, and nftables rules that cut them apart. Linux only.

The bridge is in a namespace too, so nothing here touches the machine's network.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

from tests.servers import wait_until

_NET = "192.0.2"  # reserved for documentation


def run_isolated() -> int:
    """Run this command again, with `--isolated`, in a new network namespace. Returns its status."""
    if missing := [tool for tool in ("unshare", "nsenter", "ip", "nft") if not shutil.which(tool)]:
        print(
            f"the partitions need {', '.join(missing)} (util-linux, iproute2, nftables); --partitions 0 omits them"
        )
        return 1
    unshare = ["unshare", "--net", *["--map-root-user"] * (os.geteuid() != 0)]
    sys.stdout.flush()
    return subprocess.run(
        [*unshare, sys.executable, "-m", "benchmarks.faults", *sys.argv[1:], "--isolated"]
    ).returncode


def _ip(*commands: str, prefix: tuple[str, ...] = ()) -> None:
    subprocess.run([*prefix, "ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


class Host:
    """A network namespace on the bridge. A command runs in it after `prefix`."""

    def __init__(self, stack: ExitStack, number: int) -> None:
        # The namespace lasts while this process does, which is until its input closes.
        holder = stack.enter_context(subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE))
        wait_until(lambda: os.readlink(f"/proc/{holder.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        self.address = f"{_NET}.{number}"
        self.prefix = ("nsenter", "--target", str(holder.pid), "--net")
        _ip(
            f"link add host{number} type veth peer name eth0 netns {holder.pid}",
            f"link set host{number} master switch up",
        )
        _ip(
            "link set lo up",
            f"address add {self.address}/24 dev eth0",
            "link set eth0 up",
            prefix=self.prefix,
        )

    def cut(self, others: list[Host]) -> None:
        """Drop every packet to and from those hosts, silently, as a broken link does."""
        listed = ", ".join(other.address for other in others)
        self._nft(f"""table inet cut {{
            chain in {{ type filter hook input priority 0; ip saddr {{ {listed} }} drop; }}
            chain out {{ type filter hook output priority 0; ip daddr {{ {listed} }} drop; }}
        }}""")

    def mend(self) -> None:
        """Undo `cut`."""
        self._nft("delete table inet cut")

    def _nft(self, rules: str) -> None:
        subprocess.run([*self.prefix, "nft", "-f", "-"], input=rules + "\n", text=True, check=True)


class Network:
    """The bridge. Its hosts last until `stack` closes."""

    def __init__(self, stack: ExitStack) -> None:
        if subprocess.check_output(["ip", "-brief", "link", "show", "up"]):
            raise SystemExit("the partitions run only in a new network namespace")
        self._stack = stack
        self._count = 1
        _ip(
            "link set lo up",
            "link add switch type bridge",
            f"address add {_NET}.1/24 dev switch",
            "link set switch up",
        )

    def host(self) -> Host:
        """A new host on the bridge."""
        self._count += 1
        return Host(self._stack, self._count)
