"""Write a solution's vectors and its channel for NumPy and MATLAB."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.errors import InputError, TooLargeError
from largecommot.base.storage import PathLike, atomic_write
from largecommot.core.distortions.pairs import require_pairs
from largecommot.core.distortions.saved import sparse_content

# JSON takes about 30 characters for an entry, so this is a file of 60 MB.
MOST_JSON_ENTRIES = 2_000_000
# So many rows tell the size of a channel to within a small factor.
_SAMPLED_ROWS = 32


def channel_if_it_fits(channel: Callable[[Any], sparse.csr_array], rows: int, most: float) -> sparse.csr_array | None:
    """`channel` returns chosen rows. One of more than `most` entries, or too large for memory, gets a warning."""
    try:
        sample = channel(slice(None, None, max(1, rows // _SAMPLED_ROWS)))
        entries = sample.nnz / sample.shape[0] * rows
        if entries > most:
            raise TooLargeError(f"It has about {entries:.2g} entries, too many for JSON. Write .npz instead.")
        require_pairs(2 * entries)
        return channel(None)
    except (TooLargeError, InputError) as error:
        warnings.warn(
            f"The channel is left out of the file; the marginal and the slope define it. {error}", stacklevel=5
        )
        return None


def save_arrays(path: PathLike, suffix: str, arrays: dict[str, Any], channel: sparse.csr_array | None) -> None:
    with atomic_write(path) as stream:
        if suffix == ".npz":
            np.savez(stream, **arrays, **({} if channel is None else sparse_content(channel)))
        else:
            from scipy import io

            io.savemat(stream, arrays | ({} if channel is None else {"channel": channel}), oned_as="column")
