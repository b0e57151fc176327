"""A folder that keeps each finished result of a sweep.

`manifest.json` names the format, the kind of task, the problem and the options.
`points.jsonl` has one result per line, with a CRC-32.
"""

import contextlib
import json
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from largecommot.base.documents import save_document, to_json
from largecommot.base.errors import InputError
from largecommot.base.migrations import upgraded_manifest
from largecommot.base.storage import PathLike
from largecommot.cluster.task import Row, Task
from largecommot.version import __version__

FORMAT_VERSION = 1
# What another machine's rounding can change in the sketch of a metric function.
_SKETCH_ROUNDING = 1e-11
_ENCODER = json.JSONEncoder(sort_keys=True)


def _canonical(record: Any) -> bytes:
    return _ENCODER.encode(record).encode()


def _read_results(content: bytes, task: Task) -> Iterator[Row]:
    for line in content.splitlines():
        # A torn or damaged line costs its own result, which is computed again.
        with contextlib.suppress(KeyError, TypeError, ValueError, OverflowError, RecursionError):
            entry = json.loads(line)
            if entry["crc32"] == zlib.crc32(_canonical(entry["point"])):
                yield task.row.from_record(entry["point"])


def _difference(stored: dict[str, Any], wanted: dict[str, Any], task: Task) -> str:
    """Say how a stored manifest differs."""
    if stored["format_version"] != FORMAT_VERSION:
        return f"has format_version {stored['format_version']}, and this release reads {FORMAT_VERSION}"
    if stored["task"] != task.kind:
        return f"holds another kind of work ({stored['task']}, not {task.kind})"
    same = stored["problem"]["hash"] == wanted["problem"]["hash"]
    if not same or ("sketch" in stored and not np.allclose(stored["sketch"], wanted["sketch"], 0, _SKETCH_ROUNDING)):
        return f"belongs to {task.another} ({stored['problem']['description']})"
    before = dict(stored["options"])
    now = wanted["options"]
    changes = [
        f"{name} {before.get(name)}, not {now.get(name)}" for name in before | now if before.get(name) != now.get(name)
    ]
    return f"was made with other options ({'; '.join(changes)})" if changes else ""


def _read_manifest(folder: PathLike) -> dict[str, Any]:
    return upgraded_manifest(json.loads(Path(folder, "manifest.json").read_bytes()))


def _own_manifest(folder: Path, wanted: dict[str, Any], task: Task) -> dict[str, Any]:
    """Return the folder's manifest, which is empty if it has none, or refuse a folder that is another job's."""
    stored = {}
    cause = ""
    advice = ""
    if (folder / "manifest.json").exists():
        try:
            stored = _read_manifest(folder)
            cause = _difference(stored, wanted, task)
            advice = cause and task.advice(stored["problem"])
        except (KeyError, TypeError, ValueError, RecursionError):
            cause = "has a manifest.json that is damaged or belongs to another program"
    elif (folder / "points.jsonl").exists():
        cause = "has points and no manifest.json to say what they belong to"
    if cause:
        raise refusal(folder, cause, advice)
    return stored


def refusal(folder: PathLike, cause: str, advice: str = "") -> InputError:
    otherwise = f"{advice} Or choose another folder." if advice else "Choose another folder, or delete it."
    return InputError(f"The checkpoint {folder} {cause}. It is untouched. {otherwise}")


def stored_curve(folder: PathLike) -> dict[str, Any]:
    """Return what the checkpoint of a curve says of its problem. Whatever else is there is for the sweep to refuse."""
    with contextlib.suppress(OSError, KeyError, TypeError, ValueError, AttributeError, RecursionError):
        stored = _read_manifest(folder)
        return dict(stored["problem"]) if stored["task"] == "curve" else {}
    return {}


@contextlib.contextmanager
def open_checkpoint(path: PathLike, task: Task) -> Iterator[tuple[list[Row], Callable[[list[Row]], None]]]:
    """Lock the folder, and yield its results and a function that stores more."""
    folder = Path(path)
    manifest = {"format_version": FORMAT_VERSION, "package_version": __version__, "task": task.kind}
    manifest |= to_json({"problem": task.subject(), "options": task.options})
    if (sketch := task.sketch()) is not None:
        manifest["sketch"] = sketch
    with contextlib.ExitStack() as held:
        try:
            # The first look leaves a foreign folder without so much as a lock file. The second closes the race.
            _own_manifest(folder, manifest, task)
            folder.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(folder / "lock", timeout=0))
            stored = _own_manifest(folder, manifest, task)
            # One from before sketches is taken on trust by its first user, and is that function's from then on.
            if not stored or ("sketch" in manifest and "sketch" not in stored):
                save_document(folder / "manifest.json", manifest)
            log = held.enter_context((folder / "points.jsonl").open("a+b", buffering=0))
            content = (folder / "points.jsonl").read_bytes()
        except Timeout:
            raise InputError(f"Another run is using the checkpoint {folder}. Wait for it, or choose another.") from None
        except OSError as error:
            raise InputError(
                f"Cannot use {folder} as a checkpoint: {error.strerror}. Choose a writable folder."
            ) from None
        torn = bool(content) and not content.endswith(b"\n")

        def store(results: list[Row]) -> None:
            nonlocal torn
            texts = (_canonical(result.to_record()) for result in results)
            line = (b"\n" if torn else b"") + b"".join(
                b'{"crc32": %d, "point": %s}\n' % (zlib.crc32(text), text) for text in texts
            )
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

        yield list(_read_results(content, task)), store
