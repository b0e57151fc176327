"""Use an install without extras as the README says it can be used. `check-install` runs this in an empty folder."""

import importlib.util
import pickle
import sys
from pathlib import Path

import numpy as np
import soundfile
from PIL import Image

import largecommot as lc


def check_readers() -> None:
    values = np.random.default_rng(0).integers(0, 256, (64, 64), dtype=np.uint8)
    np.save("a.npy", values.ravel() / 7)
    np.savetxt("a.csv", values.ravel() / 7)
    Image.fromarray(values).save("a.png")
    Image.fromarray(values).save("a.jpg")
    soundfile.write("a.wav", values.ravel().astype(np.int16), 8000)
    for name in ("a.npy", "a.csv", "a.png", "a.jpg", "a.wav"):
        assert lc.solve(lc.read_problem(name), distortion=10).rate > 0, name


def check_stored_results(folder: Path) -> None:
    """A result opens without the library that read its source."""
    documents = sorted(folder.glob("*.json"))
    pickles = sorted(folder.glob("*.pickle"))
    assert documents and pickles
    for path in documents:
        assert lc.load(path).to_text(), path
    for path in pickles:
        assert pickle.loads(path.read_bytes()) is not None, path


def main() -> None:
    present = [name for name in ("h5py", "xarray", "tifffile", "gguf", "ml_dtypes") if importlib.util.find_spec(name)]
    assert not present, present
    check_readers()
    check_stored_results(Path(sys.argv[1]))


if __name__ == "__main__":
    main()
