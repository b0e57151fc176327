"""Check a running job from the side of another user of its node. `test-slurm` runs this in its private network."""

import asyncio
import re
import sys
import urllib.request
from pathlib import Path

import psutil
from distributed import Security
from distributed.comm import connect

SLURM = ("slurmctld", "slurmd", "slurmstepd", "srun")


def check_interfaces() -> list[int]:
    """Return the ports of the job."""
    sockets = [each for each in psutil.net_connections() if each.status == psutil.CONN_LISTEN]
    addresses = [each.laddr for each in sockets if psutil.Process(each.pid).name() not in SLURM]
    exposed = [address for address in addresses if address.ip != "127.0.0.1"]
    assert addresses and not exposed, exposed
    return [address.port for address in addresses]


def check_keys() -> None:
    for path in Path().rglob("*"):
        if path.is_file() and path.stat().st_size < 10_000 and b"PRIVATE KEY" in path.read_bytes():
            assert path.stat().st_mode & 0o077 == 0, path


async def lets_in(address: str, security: Security) -> bool:
    """Say whether a Dask server completes its handshake with us."""
    try:
        comm = await asyncio.wait_for(connect(address, timeout=2, **security.get_connection_args("client")), 3)
    except (OSError, MemoryError):
        return False
    await comm.close()
    return True


async def check_strangers(ports: list[int]) -> None:
    strangers = {"tcp": Security(), "tls": Security.temporary()}
    tried = {f"{protocol}://127.0.0.1:{port}": key for port in ports for protocol, key in strangers.items()}
    answers = await asyncio.gather(*(lets_in(address, key) for address, key in tried.items()))
    assert not any(answers), dict(zip(tried, answers, strict=True))


def main() -> None:
    ports = check_interfaces()
    check_keys()
    for log in sys.argv[1:]:
        for link in re.findall(r"(?:Dashboard|Live curve): (\S+)", Path(log).read_text()):
            with urllib.request.urlopen(link, timeout=20) as page:
                assert page.status == 200
    asyncio.run(check_strangers(ports))


if __name__ == "__main__":
    main()
