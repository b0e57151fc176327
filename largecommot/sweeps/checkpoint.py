"""A folder that keeps each finished point.

`manifest.json` names the format, the problem and the options. `points.jsonl` has one point per line, with a CRC-32.
"""

import contextlib
import json
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from largecommot.base.errors import InputError
from largecommot.base.storage import PathLike, atomic_write
from largecommot.base.tables import to_json
from largecommot.curves.point import Point
from largecommot.version import __version__

FORMAT_VERSION = 1


def _checksum(record: Any) -> int:
    return zlib.crc32(json.dumps(record, sort_keys=True).encode())


def _read_points(content: bytes) -> Iterator[Point]:
    for line in content.splitlines():
        # A torn or damaged line costs its own point, which is solved again.
        with contextlib.suppress(KeyError, TypeError, ValueError, OverflowError, RecursionError):
            entry = json.loads(line)
            if entry["crc32"] == _checksum(entry["point"]):
                yield Point.from_record(entry["point"])


def _refuse_other(folder: Path, problem: dict[str, Any], options: dict[str, Any]) -> None:
    def refusal(cause: str) -> InputError:
        return InputError(f"The checkpoint {folder} {cause}. It is untouched; choose another folder, or delete it.")

    if not (folder / "manifest.json").exists():
        if (folder / "points.jsonl").exists():
            raise refusal("has points and no manifest.json to say what they belong to")
        return
    try:
        manifest = json.loads((folder / "manifest.json").read_bytes())
        if manifest["format_version"] != FORMAT_VERSION:
            cause = f"has format_version {manifest['format_version']}, and this release reads {FORMAT_VERSION}"
        elif manifest["problem"]["hash"] != problem["hash"]:
            cause = f"belongs to another problem ({manifest['problem']['description']})"
        else:
            stored = manifest["options"]
            changes = [
                f"{name} {stored[name]}, not {value}" for name, value in options.items() if stored[name] != value
            ]
            cause = f"was made with other options ({'; '.join(changes)})" if changes else ""
    except (KeyError, TypeError, ValueError, RecursionError):
        cause = "has a manifest.json that is damaged or belongs to another program"
    if cause:
        raise refusal(cause)


@contextlib.contextmanager
def open_checkpoint(
    path: PathLike, problem: dict[str, Any], options: dict[str, Any]
) -> Iterator[tuple[list[Point], Callable[[Point], None]]]:
    """Lock the folder, and yield its points and a function that stores one more."""
    folder = Path(path)
    with contextlib.ExitStack() as held:
        try:
            # The first look leaves a foreign folder without so much as a lock file. The second closes the race.
            _refuse_other(folder, problem, options)
            folder.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(folder / "lock", timeout=0))
            _refuse_other(folder, problem, options)
            if not (folder / "manifest.json").exists():
                manifest = {"format_version": FORMAT_VERSION, "package_version": __version__}
                with atomic_write(folder / "manifest.json") as file:
                    file.write(
                        json.dumps(to_json(manifest | {"problem": problem, "options": options}), indent=1).encode()
                    )
            log = held.enter_context((folder / "points.jsonl").open("a+b", buffering=0))
            content = (folder / "points.jsonl").read_bytes()
        except Timeout:
            raise InputError(f"Another run is using the checkpoint {folder}. Wait for it, or choose another.") from None
        except OSError as error:
            raise InputError(
                f"Cannot use {folder} as a checkpoint: {error.strerror}. Choose a writable folder."
            ) from None
        torn = bool(content) and not content.endswith(b"\n")

        def store(point: Point) -> None:
            nonlocal torn
            record = point.to_record()
            line = b"\n" * torn + json.dumps({"crc32": _checksum(record), "point": record}).encode() + b"\n"
            try:
                while line:
                    line = line[log.write(line) :]
                os.fsync(log.fileno())
            except OSError as error:
                raise InputError(
                    f"Cannot add to the checkpoint {folder}: {error.strerror}. The points stored so far are kept. "
                    "Free some disk space and run the same command again."
                ) from None
            torn = False

        yield list(_read_points(content)), store
