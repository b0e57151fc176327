"""Split samples into training, validation and test sets. No row, and no group of rows, is in two of them."""

import math
from typing import Any, NamedTuple

import numpy as np

from largecommot.applications.estimate.near_copies import find_near_copies
from largecommot.base.checks import coordinates
from largecommot.base.errors import InputError
from largecommot.core.distortions.pairs import row_blocks

# The customary fifth is set aside to test, and a fifth of the rest to validate.
FOLDS = 5
# Two samples for each fold.
LEAST_SAMPLES = 10
# A row is common if it makes up this share of the samples, so that it matters where it is put,
_COMMON_SHARE = 0.005
# and if it has this many times the typical row's copies.
_COMMON_FACTOR = 10


class Split(NamedTuple):
    """`train` and `test` are row numbers. `folds` splits the first further. `clusters` numbers the groups of the
    second, which need not be independent within themselves, and `units` those of the first."""

    train: np.ndarray
    folds: np.ndarray
    test: np.ndarray
    clusters: np.ndarray
    units: np.ndarray
    notes: list[str]
    # What a checkpoint hashes: the first four fields as release 0.3.0 made them, which took some copies for draws.
    identity: tuple[np.ndarray, ...] = ()

    @property
    def is_revised(self) -> bool:
        """Whether rows that release 0.3.0 stored for these samples may read low, and must be computed again."""
        return not all(map(np.array_equal, self.identity, self[:4]))

    @property
    def test_size(self) -> int:
        """The number of independent samples or groups in the test."""
        return int(self.clusters.max()) + 1

    @property
    def effective_test_size(self) -> float:
        """Kish's effective sample size: so many groups of equal size would tell as much."""
        return len(self.clusters) ** 2 / float(np.square(np.bincount(self.clusters).astype(float)).sum())


def row_hashes(name: str, samples: np.ndarray) -> np.ndarray:
    """Check the samples, and return a number for each row that only its copies share."""
    hashes = np.empty(len(samples), dtype=np.uint64)
    salts = np.random.default_rng(0).integers(0, 2**63, samples.size // len(samples), dtype=np.uint64)
    for rows in row_blocks(len(samples), len(salts), 1 << 16):
        # Adding 0 makes -0 and 0 the same.
        bits = (coordinates(name, samples[rows], rows.start) + 0.0).view(np.uint64) ^ salts
        for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
            bits ^= bits >> np.uint64(32)
            bits *= np.uint64(multiplier)
        hashes[rows] = (bits ^ (bits >> np.uint64(29))).sum(axis=1)
    return hashes


def split_rows(samples: np.ndarray, groups: Any, test: np.ndarray | None, test_groups: Any, seed: int) -> Split:
    """Split the rows, and keep near copies together as if they were copies."""
    arrays = {"samples": samples} | ({} if test is None else {"test": test})
    hashes = np.concatenate([row_hashes(name, array) for name, array in arrays.items()])
    groups = numbered("groups", groups, len(samples))
    test_groups = None if test is None else numbered("test_groups", test_groups, len(test))

    def split_by(keys: np.ndarray) -> Split:
        test_keys = None if test is None else keys[len(samples) :]
        return split_samples(keys[: len(samples)], groups, test_keys, test_groups, seed)

    split = split_by(hashes)
    firsts, copy_of = np.unique(hashes, return_index=True, return_inverse=True)[1:]
    rows = np.sort(firsts)
    leaders, doubtful = find_near_copies(list(arrays.values()), rows)
    notes = []
    if leaders is not None:
        merged = hashes[rows[leaders]][np.searchsorted(rows, firsts)[copy_of]]
        split = split_by(merged)._replace(identity=split.identity)
        count = len(rows) - len(np.unique(leaders))
        notes.append(f"{count:,} rows are near copies, and count as copies. If they are not, the rate reads high.")
    if doubtful:
        notes.append(
            "Many rows lie in small, tight clusters. If those are noisy copies of one draw, the rate reads low, "
            "perhaps by far: give the copies one label in `groups`, or keep one of each."
        )
    return split._replace(notes=notes + split.notes)


def numbered(name: str, groups: Any, count: int) -> np.ndarray | None:
    if groups is None:
        return None
    labels = np.asarray(groups)
    if labels.shape != (count,):
        raise InputError(f"{name} has shape {labels.shape}, and there are {count} samples. Give one label for each.")
    return np.unique(labels.astype(str) if labels.dtype == object else labels, return_inverse=True)[1]


def split_samples(
    hashes: np.ndarray, groups: np.ndarray | None, test_hashes: np.ndarray | None, test_groups: Any, seed: int
) -> Split:
    """Without `test_hashes` a fifth of the samples is set aside."""
    rng = np.random.default_rng([seed, 0])
    _, first, copy_of, copies = np.unique(hashes, return_index=True, return_inverse=True, return_counts=True)
    if len(copies) == 1 and len(hashes) >= LEAST_SAMPLES and (test_hashes is None or (test_hashes == hashes[0]).all()):
        # A constant source has nothing that a fit could learn by heart.
        few = np.arange(min(LEAST_SAMPLES, len(hashes if test_hashes is None else test_hashes)))
        return Split(
            train=np.arange(LEAST_SAMPLES),
            folds=np.arange(LEAST_SAMPLES) % FOLDS,
            test=few,
            clusters=few,
            units=np.arange(LEAST_SAMPLES),
            notes=[],
        )
    # Copies of a row are one draw, unless the row is so common that it must be a likely value of the source.
    common = (copies > max(_COMMON_SHARE * len(hashes), _COMMON_FACTOR * np.median(copies)))[copy_of]
    units = np.where(common, np.arange(len(hashes)), first[copy_of]) if groups is None else groups
    if test_hashes is None:
        test = np.flatnonzero(_dealt(units, rng) == 0)
        # Whether common rows are independent draws cannot be seen, so the standard error does not count on it.
        tested = hashes[test]
        clusters = (first[copy_of] if groups is None else groups)[test]
    else:
        test = np.arange(len(test_hashes))
        tested = test_hashes
        clusters = test_hashes if test_groups is None else test_groups
    train = np.flatnonzero(~np.isin(hashes, tested))
    clusters = np.unique(clusters, return_inverse=True)[1]
    if min(len(np.unique(units[train])), len(np.unique(hashes[train]))) < FOLDS + 1 or clusters.max() < 1:
        raise _too_few(len(hashes), len(copies), groups, None if test_hashes is None else len(train))
    # A row goes to the fold of its first copy.
    _, first_kept, kept_copy_of = np.unique(hashes[train], return_index=True, return_inverse=True)
    folds = _dealt(units[train][first_kept], rng)[kept_copy_of]
    order = rng.permutation(len(train))
    notes = []
    withheld = len(hashes) - len(train) - (len(test) if test_hashes is None else 0)
    if withheld > 0.01 * len(hashes):
        notes.append(
            f"{withheld / len(hashes):.0%} of the samples are copies of rows that are in the test set, "
            "and the fit was not shown them. If such rows are truly common, the rate reads high. "
            "The standard error counts each once."
        )
    elif len(copies) < len(hashes) / 2:
        notes.append(
            f"Only {len(copies):,} rows are distinct, and the fit is tested on rows that it never saw. "
            "If the source has few values, the rate reads high: `curve` solves such a source exactly."
        )
    former_clusters = np.unique(units[test], return_inverse=True)[1] if test_hashes is None else clusters
    train = train[order]
    folds = folds[order]
    return Split(
        train=train,
        folds=folds,
        test=test,
        clusters=clusters,
        units=units[train],
        notes=notes,
        identity=(train, folds, test, former_clusters),
    )


def _dealt(units: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a fold for each entry, the same for equal entries."""
    distinct, which = np.unique(units, return_inverse=True)
    return (rng.permutation(len(distinct)) % FOLDS)[which]


def _too_few(count: int, distinct: int, groups: np.ndarray | None, kept: int | None) -> InputError:
    found = f"There are {count} samples, {distinct} of them distinct"
    found += "" if groups is None else f", in {groups.max() + 1} groups"
    if kept is None:
        return InputError(
            f"{found}: too few to set some aside. Give at least {LEAST_SAMPLES}, and far more if you can."
        )
    return InputError(
        f"{found}, and {kept} that are not also in test: too few. "
        f"Give at least {FOLDS + 1} to fit, and at least 2 others to test on."
    )


def standard_error(values: np.ndarray, groups: np.ndarray) -> float:
    """Return that of the mean, when only whole groups are independent.

    A large group drags the mean towards itself, and so hides its own error. The jackknife, which leaves out each group
    in turn, undoes that. It can still be lucky, so each group is also taken to scatter at least as a typical one does.
    """
    sizes = np.bincount(groups)
    sums = np.bincount(groups, values - values.mean())[sizes > 0]
    sizes = sizes[sizes > 0].astype(float)
    if len(sizes) < 2:
        return 0.0
    jackknife = np.square(sums / (len(values) - sizes)).sum() * (1 - 1 / len(sizes))
    between = (np.square(sums) / sizes).sum()
    # Only copies, which do not differ within a group, are known to scatter alike whatever their number.
    are_copies = between >= 0.999 * np.square(values - values.mean()).sum()
    typical = np.var(sums / sizes, ddof=1) * np.square(sizes / len(values)).sum() if are_copies else 0.0
    return math.sqrt(max(jackknife, typical))
