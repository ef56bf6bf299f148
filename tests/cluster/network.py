"""Hosts in network namespaces of their own, on a bridge, and partitions between them."""

import os
import subprocess

from local import PATIENCE, eventually


def _run(*command, script):
    subprocess.run(command, input=script, text=True, check=True, timeout=PATIENCE)


class Host:
    """Its namespace lasts as long as a process that does nothing else."""

    def __init__(self, number):
        self.ip = f"10.77.0.{number}"
        self._holder = subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE)
        namespace = f"/proc/{self._holder.pid}/ns/net"
        eventually(lambda: os.readlink(namespace) != os.readlink("/proc/self/ns/net"))
        self.wrapper = ("nsenter", f"--net={namespace}")
        _run("ip", "-batch", "-", script=f"""
            link add host{number} type veth peer name eth0 netns {self._holder.pid}
            link set host{number} master switch up""")
        _run(*self.wrapper, "ip", "-batch", "-", script=f"""
            address add {self.ip}/24 dev eth0
            link set eth0 up
            link set lo up""")
        self._nft("""
            table ip faults {
              set unheard { type ipv4_addr; }
              set uncalled { type ipv4_addr; }
              chain input {
                type filter hook input priority 0;
                ip saddr @unheard drop
                ip saddr @uncalled tcp dport < 32768 drop
              }
            }""")

    def ignore(self, others, calls_only=False):
        """Drops their packets; or only those of connections that they make, and not of ours."""
        self._nft(f"add element ip faults {'uncalled' if calls_only else 'unheard'} "
                  f"{{ {', '.join(other.ip for other in others)} }}")

    def heal(self):
        self._nft("flush set ip faults unheard; flush set ip faults uncalled")

    def close(self):
        self._holder.communicate()

    def _nft(self, script):
        _run(*self.wrapper, "nft", "-f", "-", script=script + "\n")


class Network:
    """This process is on the bridge too, and no partition cuts it off."""

    def __init__(self):
        links = subprocess.check_output(["ip", "-brief", "link", "show", "up"], text=True)
        assert not links.strip(), (
            "run this with tests/cluster/run, which gives it a network of its own")
        _run("ip", "-batch", "-", script="""
            link set lo up
            link add switch address 02:00:00:00:00:01 type bridge
            address add 10.77.0.1/24 dev switch
            link set switch up""")
        self.hosts = []

    def add_host(self):
        self.hosts.append(Host(len(self.hosts) + 2))
        return self.hosts[-1]

    def heal(self):
        for host in self.hosts:
            host.heal()

    def close(self):
        for host in self.hosts:
            host.close()
        _run("ip", "-batch", "-", script="link delete switch")


def cut(these, those):
    for host in these:
        host.ignore(those)
    for host in those:
        host.ignore(these)
