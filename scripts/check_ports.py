"""Check a running job from the side of another user of its node. `test-slurm` runs this in its private network."""

import re
import sys
import urllib.request
from pathlib import Path

import psutil
from distributed import Client, Security

SLURM = ("slurmctld", "slurmd", "slurmstepd", "srun")


def check_interfaces() -> None:
    sockets = [each for each in psutil.net_connections() if each.status == psutil.CONN_LISTEN]
    addresses = [each.laddr for each in sockets if psutil.Process(each.pid).name() not in SLURM]
    exposed = [address for address in addresses if address.ip != "127.0.0.1"]
    assert addresses and not exposed, exposed


def check_keys() -> None:
    for path in Path().rglob("*"):
        if path.is_file() and path.stat().st_size < 10_000 and b"PRIVATE KEY" in path.read_bytes():
            assert path.stat().st_mode & 0o077 == 0, path


def check_strangers(port: int) -> None:
    for protocol, security in (("tcp", None), ("tls", Security.temporary())):
        try:
            Client(f"{protocol}://127.0.0.1:{port}", security=security, timeout=1).close()
        except OSError:
            continue
        raise AssertionError(f"A client without the key was let in over {protocol}.")


def main() -> None:
    check_interfaces()
    check_keys()
    for log in sys.argv[1:]:
        for link in re.findall(r"(?:Dashboard|Live curve): (\S+)", Path(log).read_text()):
            with urllib.request.urlopen(link, timeout=20) as page:
                assert page.status == 200
    with urllib.request.urlopen("http://127.0.0.1:8787/json/identity.json", timeout=20) as page:
        address = re.search(r'"address": "(\w+)://127.0.0.1:(\d+)"', page.read().decode())
    assert address and address[1] == "tls", address
    check_strangers(int(address[2]))


if __name__ == "__main__":
    main()
