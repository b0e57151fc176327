"""The ways to build a `Problem`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from largecommot.base.checks import as_array, coordinates, holds_reals, is_lazy, normalised_weights
from largecommot.base.errors import InputError
from largecommot.base.labels import Labelled, kept_labels, labelled, matched
from largecommot.cluster.chunked_arrays import Lazy, chunked
from largecommot.core.distortions.building import grid_geometry, point_geometry
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.matrices import checked_dense, checked_sparse
from largecommot.core.distortions.metrics import Hamming
from largecommot.core.distortions.naming import MetricLike, checked_metric, parsed_metric, require_plausible_angles
from largecommot.core.sources.axes import checked_axes, in_order_of_axes
from largecommot.core.sources.categories import category_labels, numbered_categories
from largecommot.core.sources.discretise import (
    Origin,
    Tabulation,
    onto_grid,
    require_cells,
    whole_number_axes,
    with_outputs_between,
)
from largecommot.core.sources.distributions import tabulate_distribution
from largecommot.core.sources.integers import recoded
from largecommot.core.sources.question import ProblemData, Question
from largecommot.core.sources.refined import Refined
from largecommot.core.sources.samples import (
    MOST_KEPT,
    declares_missing,
    tabulate_chunks,
    tabulate_samples,
    without_missing,
)
from largecommot.core.sources.univariate import HeavyTails


@dataclass(frozen=True, eq=False, repr=False)
class Constructors:
    """The fields of a `Problem`, and the class methods that fill them."""

    weights: np.ndarray
    geometry: Geometry
    origin: Origin = field(default_factory=Origin)
    question: Question | None = None

    @classmethod
    def from_matrix(cls, weights: ArrayLike, distortion: ArrayLike) -> Self:
        """Take the distortion of every pair.

        Parameters
        ----------
        weights : array_like, shape (M,)
            The source.
        distortion : array_like, shape (M, N)
            A row for each letter. +inf forbids a pair, and negative entries are rewards.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Problem.from_matrix([0.7, 0.3], [[0, 1], [1, 0]]).max_distortion
        0.3
        """
        matrix = labelled("distortion", distortion)
        return cls._from_listed(weights, checked_dense(matrix.values), matrix)

    @classmethod
    def from_sparse(cls, weights: ArrayLike, distortion: Any) -> Self:
        """Take the distortions of the pairs that are allowed.

        Parameters
        ----------
        weights : array_like, shape (M,)
            The source.
        distortion : sparse array, shape (M, N)
            Pairs that are not stored are forbidden, and stored zeros cost nothing.

        Examples
        --------
        >>> import largecommot as lc
        >>> from scipy import sparse
        >>> lc.Problem.from_sparse([1, 1], sparse.coo_array(([0, 1, 0], ([0, 0, 1], [0, 1, 1]))))
        Problem(2 x 2 sparse distortion matrix with 3 pairs)
        """
        matrix = labelled("distortion", distortion)
        return cls._from_listed(weights, checked_sparse(matrix.values), matrix)

    @classmethod
    def _from_listed(cls, weights: ArrayLike, geometry: Geometry, matrix: Labelled) -> Self:
        rows = geometry.shape[0]
        prior = matched(
            name="weights",
            given=labelled("weights", weights),
            axis=0,
            other_name="distortion",
            other=matrix,
            other_axis=0,
        )
        origin = Origin(letter_labels=kept_labels((matrix, 0), (prior, 0)), output_labels=kept_labels((matrix, 1)))
        return cls(normalised_weights(prior.values, (rows,), f"distortion has {rows} rows"), geometry, origin)

    @classmethod
    def from_points(
        cls,
        weights: ArrayLike,
        x: ArrayLike,
        y: ArrayLike | None = None,
        *,
        metric: MetricLike = "squared",
        max_error: float | None = None,
    ) -> Self:
        """Take letters and outputs with coordinates, in any order.

        Parameters
        ----------
        weights : array_like, shape (M,)
            The source.
        x : array_like, shape (M,) or (M, k)
            The letters.
        y : array_like, shape (N,) or (N, k), optional
            The outputs. By default they are the letters.
        metric : str, object from `largecommot.metrics`, or callable
            "squared", "absolute" and "hamming" are summed over coordinates. `largecommot.metrics` has more, and a
            string such as "huber:delta=0.5" names one. A function takes blocks of points (m, k) and (n, k), and
            returns their distortions (m, n). If it depends on x - y alone, `metrics.Difference` is far quicker.
        max_error : float, optional
            Forbid pairs that differ by more than this in any coordinate.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Problem.from_points([1, 1], x=[-1, 1], y=[-1, 0, 1]).max_distortion
        1.0
        """
        letters = labelled("x", x)
        prior = matched(
            name="weights", given=labelled("weights", weights), axis=0, other_name="x", other=letters, other_axis=0
        )
        others = matched(name="y", given=labelled("y", y), axis=1, other_name="x", other=letters, other_axis=1)
        arrays = [as_array("x", letters.values), *([] if y is None else [as_array("y", others.values)])]
        given = recoded("x", arrays, metric, max_error)
        sources = coordinates("x", given.arrays[0])
        outputs = sources if y is None else coordinates("y", given.arrays[1])
        if sources.shape[1] != outputs.shape[1]:
            raise InputError(
                f"x has shape {sources.shape} and y has shape {outputs.shape}. Give both the same number of columns."
            )
        require_plausible_angles(metric, sources)
        mass = normalised_weights(prior.values, (len(sources),), f"x has {len(sources)} rows")
        names = kept_labels((letters, 0), (prior, 0))
        return cls(
            mass,
            point_geometry(sources, outputs, checked_metric(metric, max_error, sources.shape[1], sources, outputs)),
            Origin(given.note, letter_labels=names, output_labels=names if y is None else kept_labels((others, 0))),
        )

    @classmethod
    def from_grid(
        cls,
        weights: ArrayLike,
        axes: Sequence[ArrayLike],
        reproduction_axes: Sequence[ArrayLike] | None = None,
        *,
        metric: MetricLike = "squared",
        max_error: float | None = None,
    ) -> Self:
        """Take weights on a product of axes. The vectors of a solution are flattened in C order.

        Parameters
        ----------
        weights : array_like
            One dimension for each axis.
        axes : sequence of array_like
            The letters' coordinates along each axis.
        reproduction_axes : sequence of array_like, optional
            Those of the outputs. By default they are the letters'.
        metric, max_error
            As in `from_points`.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> lc.Problem.from_grid(np.ones((3, 4)), [np.arange(3), np.arange(4)])
        Problem(3 x 4 grid, squared error)
        """
        axes = list(axes) if np.iterable(axes) else axes
        sources = checked_axes("axes", axes)
        weights = in_order_of_axes(labelled("weights", weights), axes).values
        outputs = sources if reproduction_axes is None else checked_axes("reproduction_axes", reproduction_axes)
        if len(sources) != len(outputs):
            raise InputError(f"There are {len(sources)} axes and {len(outputs)} reproduction_axes. Give one for each.")
        given = [
            recoded("axes", [x] if y is x else [x, y], metric, max_error) for x, y in zip(sources, outputs, strict=True)
        ]
        sources = [coordinates(f"axes[{index}]", axis.arrays[0]).ravel() for index, axis in enumerate(given)]
        outputs = (
            sources
            if reproduction_axes is None
            else [
                coordinates(f"reproduction_axes[{index}]", axis.arrays[-1]).ravel() for index, axis in enumerate(given)
            ]
        )
        origin = Origin(", ".join(f"axis {index} {axis.note}" for index, axis in enumerate(given) if axis.note))
        lengths = tuple(map(len, sources))
        require_cells(max(math.prod(lengths), math.prod(map(len, outputs))))
        mass = normalised_weights(weights, lengths, f"the axes have lengths {lengths}")
        require_plausible_angles(metric, *sources)
        measure = checked_metric(metric, max_error, len(sources), *sources, *outputs)
        return cls(mass, grid_geometry(sources, outputs, measure), origin)

    @classmethod
    def from_distribution(
        cls,
        distribution: Any,
        *,
        bounds: ArrayLike | None = None,
        cells: int | Sequence[int] | None = None,
        metric: MetricLike = "squared",
        max_error: float | None = None,
        outputs: str = "letters",
        grid: bool = False,
    ) -> Self:
        """Take a `scipy.stats` distribution.

        By default the bounds hold for the source itself, as those of `continuous` do. Where there is no proof for that,
        they hold on a grid, which is refined for the target. With `bounds`, `cells` or `grid` they hold on one grid of
        equal cells. The problem's letters are always those of such a grid: see `on_grid`.

        Parameters
        ----------
        distribution
            Continuous, discrete or multivariate, in SciPy's old style or its new. A discrete one keeps its own values.
        bounds : array_like, optional
            (low, high), or one such pair for each axis. The default leaves 1e-9 of the mass in each tail of a line.
        cells : int or sequence of int, optional
            Cells along each axis. The default is 16,384 on a line, 256 on a plane and 64 on a cube.
        metric, max_error
            As in `from_points`.
        outputs : {"letters", "free", "grid"}
            As in `from_samples`.
        grid : bool
            Take the default grid as the problem.

        Examples
        --------
        >>> from scipy import stats
        >>> import largecommot as lc
        >>> gaussian = lc.Problem.from_distribution(stats.norm())
        >>> round(lc.solve(gaussian, distortion=0.25).rate_bits, 4)
        1.0
        """
        parsed = parsed_metric(metric)
        # Under Hamming distortion the cells say what counts as equal, so finer ones would ask another question.
        is_free = not grid and bounds is None and cells is None and not isinstance(parsed, Hamming)
        itself = None
        if is_free and max_error is None:
            itself = _application("continuous").distribution_itself(distribution, parsed)
        try:
            table = tabulate_distribution(distribution, bounds, cells, max_error, parsed, refinable=is_free)
        except HeavyTails:
            if itself is None:
                raise
            return cls(*itself)
        return cls._from_table(table, parsed, max_error, outputs, itself)

    @classmethod
    def from_samples(
        cls,
        samples: Any,
        *,
        cells: int | Sequence[int] | None = None,
        bounds: ArrayLike | None = None,
        metric: MetricLike = "squared",
        max_error: float | None = None,
        weights: ArrayLike | None = None,
        outputs: str = "letters",
        skip_missing: bool = False,
        flatten: bool = False,
        client: Any = None,
        grid: bool = False,
    ) -> Self:
        """Take independent samples.

        For up to 16.8 million real samples on a line, under squared or absolute error, the bounds hold for the samples
        as they are. Other real samples are counted on a grid, which is refined for the target. With `bounds`, `cells`
        or `grid` it is one grid of equal cells. The problem's letters are always those of such a grid: see `on_grid`.

        Whole numbers keep their own values unless `cells` is given. Above 3 columns the distinct samples are the
        letters, and `estimate` is usually what you want.

        Parameters
        ----------
        samples : array_like, shape (n,) or (n, k)
            Numbers or, under Hamming distortion, categories such as words. A Dask, xarray, Zarr or h5py array of
            numbers may have any size: it is counted chunk by chunk.
        cells, bounds
            As in `from_distribution`. By default the bounds hold all samples, and otherwise the rest are left out.
        metric, max_error
            As in `from_points`.
        weights : array_like, shape (n,), optional
            A count or a probability for each sample.
        outputs : {"letters", "free", "grid"}
            With "letters", whole numbers are reproduced by whole numbers. "free" adds a fine grid between the letters.
            "grid" offers every whole-number cell between the samples' extremes, such as all the colours of a picture.
        skip_missing : bool
            Leave out the samples that have a NaN or a missing value. Those under a mask or a declared fill value are
            always left out. The logger `largecommot.notes` says how many.
        flatten : bool
            Take every entry of an array of any shape as one sample. Weights then have that shape too.
        client : distributed.Client or Cluster, optional
            Where the chunks are read. Without one it is this process or, for a Dask array, Dask's default client.
        grid : bool
            Take the default grid as the problem.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Problem.from_samples([3, 4, 4, 6]).weights
        array([0.25, 0.5 , 0.  , 0.25])
        """
        weights = _weights_in_order(weights, samples)
        skip_missing = skip_missing or declares_missing(samples)
        is_free = not grid and bounds is None and cells is None
        if isinstance(samples, Lazy) or (is_lazy(samples) and holds_reals(np.dtype(samples.dtype))):
            source = chunked("samples", samples, client)
            assert isinstance(source, Lazy)
            table = tabulate_chunks(
                source,
                bounds,
                cells,
                metric=metric,
                max_error=max_error,
                weights=weights,
                flatten=flatten,
                skip_missing=skip_missing,
                refinable=is_free,
            )
            return cls._from_table(table, metric, max_error, outputs)
        if flatten:
            samples = np.ravel(samples)
            weights = None if weights is None else np.ravel(weights)
        if skip_missing:
            samples, weights = without_missing(samples, weights)
        samples, categories = numbered_categories(samples, metric)
        if categories and (cells is not None or bounds is not None or max_error is not None):
            raise InputError("Categories have no order, so cells, bounds and max_error mean nothing. Leave them out.")
        table = tabulate_samples(
            samples, bounds, cells, metric=metric, max_error=max_error, weights=weights, refinable=is_free
        )
        itself = None
        is_kept = table.refinement is not None and np.shape(samples)[0] <= MOST_KEPT
        if is_kept and max_error is None and len(table.axes) == 1:
            itself = _application("continuous").samples_themselves(samples, parsed_metric(metric), weights)
        problem = cls._from_table(table, metric, max_error, outputs, itself)
        if categories and (points := problem.geometry.source_points()) is not None:
            names = category_labels(points, categories)
            return cls(
                problem.weights, problem.geometry, replace(problem.origin, letter_labels=names, output_labels=names)
            )
        return problem

    @classmethod
    def continuous(cls, source: Any, *, metric: MetricLike = "squared", weights: ArrayLike | None = None) -> Self:
        """Take a source as it is, with any real numbers as outputs. The bounds then hold for it, not for a grid.

        Each solve picks the grid and the tails that `tol` needs, and its `Solution.problem` has that grid. The default
        `tol` is 1e-6 on a line, 1e-3 in the plane and 0.1 in a cube. For absolute error it is 1e-4. Heavy tails and
        very high rates widen it, up to 0.01, and the result says so.

        Parameters
        ----------
        source : distribution, or array_like of shape (n,) or (n, k)
            From `scipy.stats`, in the old style or the new, or else samples, which are not binned.
        metric : {"squared", "absolute"}
            Absolute error needs a line.
        weights : array_like, shape (n,), optional
            A count or a probability for each sample.

        Examples
        --------
        >>> from scipy import stats
        >>> import largecommot as lc
        >>> solution = lc.solve(lc.Problem.continuous(stats.laplace()), distortion=0.5)
        >>> round(solution.lower, 5), round(solution.upper, 5)
        (0.62329, 0.62329)
        """
        return cls(*_application("continuous").continuous_problem(source, metric, _weights_in_order(weights, source)))

    @classmethod
    def from_observation(cls, joint: ArrayLike, distortion: ArrayLike) -> Self:
        """Take a hidden source, of which the encoder sees only a noisy copy. The letters are what it sees.

        Parameters
        ----------
        joint : array_like, shape (hidden, observed)
            Counts or probabilities.
        distortion : array_like, shape (hidden, outputs)
            As in `from_matrix`.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Problem.from_observation([[3, 1], [1, 3]], [[0, 1], [1, 0]]).min_distortion
        0.25
        """
        return cls(*_application("side_information").observed_problem(joint, distortion))

    @classmethod
    def with_side_information(cls, joint: ArrayLike, distortion: ArrayLike, *, known_to: str) -> Self:
        """Take a source and a second variable, which costs no rate.

        Parameters
        ----------
        joint : array_like, shape (source, side)
            Counts or probabilities.
        distortion : array_like, shape (source, outputs)
            As in `from_matrix`.
        known_to : {"both", "decoder"}
            "both" is conditional rate-distortion. Its letters are the pairs (source, side), and its outputs the pairs
            (output, side). "decoder" is the Wyner-Ziv problem. Its outputs are the maps from side to output, and there
            may be 65,536 of them.

        Examples
        --------
        >>> import largecommot as lc
        >>> bit = lc.Problem.with_side_information([[3, 1], [1, 3]], [[0, 1], [1, 0]], known_to="decoder")
        >>> round(lc.solve(bit, distortion=0.05).rate_bits, 4)
        0.5622
        """
        return cls(*_application("side_information").side_problem(joint, distortion, known_to))

    @classmethod
    def from_parts(cls, problems: Any, *, sizes: Any = None, importance: Any = None) -> Self:
        """Join independent problems that share one budget. This is the problem that `allocate` solves.

        Its rate is the parts' mean rate, and its distortion the mean of importance times distortion. A solution has
        each part's own, as `part_rates` and `part_distortions`.

        Parameters
        ----------
        problems : sequence or mapping of Problem
            The parts. Both ends know which part a sample belongs to.
        sizes : array_like or mapping, optional
            How many samples each problem stands for. Both means are weighted by them. By default they are equal.
        importance : array_like or mapping, optional
            What a unit of each problem's distortion counts for. The default is 1.

        Examples
        --------
        >>> from scipy import stats
        >>> import largecommot as lc
        >>> parts = [lc.Problem.from_distribution(stats.norm(scale=scale), cells=1000) for scale in (4, 1)]
        >>> round(lc.solve(lc.Problem.from_parts(parts), distortion=0.25).rate_bits, 3)
        2.0
        """
        return cls(*_application("allocation").checked_parts(problems, sizes, importance).problem_data())

    @classmethod
    def from_markov(
        cls, transitions: ArrayLike, distortion: ArrayLike | None = None, *, stationary: ArrayLike | None = None
    ) -> Self:
        """Take a stationary Markov chain. Its bounds are per letter, and hold for the process.

        A solve lengthens its blocks until the bounds are within `tol`, by default 1e-6, or a block has 16,384 words
        (512 under a distortion other than Hamming's). If they are still apart, the status is "best_found".

        Parameters
        ----------
        transitions : array_like, shape (M, M)
            Row i has the probabilities, or the whole counts, of the letters that follow i.
        distortion : array_like, shape (M, N), optional
            As in `from_matrix`. The default is Hamming distortion.
        stationary : array_like, shape (M,), optional
            Needed only if the chain has several closed classes of states, and so several stationary distributions.

        Examples
        --------
        >>> import largecommot as lc
        >>> chain = lc.Problem.from_markov([[0.75, 0.25], [0.25, 0.75]])
        >>> round(lc.solve(chain, distortion=0.01).rate_bits, 4)
        0.7305
        """
        return cls(*_application("markov").chain_problem(transitions, distortion, stationary))

    @classmethod
    def from_field(cls, array: Any, *, axes: Any = None, skip_missing: bool = False, client: Any = None) -> Self:
        """Take a signal, picture or volume under squared error. Rates and distortions are per value.

        `upper` is achievable by transform coding, with everything that such a code must describe. It is not the
        field's R(D), which may be less. So the status is "achievable", and `lower` is 0. `sweep` also takes
        `max_errors`, for which the problem keeps a reference to the array.

        Parameters
        ----------
        array : array_like
            Of any shape. A Dask, xarray, Zarr or h5py array may have any size: it is read chunk by chunk, twice.
        axes : int, str or a sequence of them, optional
            The one to four axes along which values have neighbours. The others are channels. By default all have,
            apart from a last axis of at most 4 entries.
        skip_missing : bool
            Leave out NaN, such as the land in a field of the sea. Values under a mask or a declared fill value are
            always left out. Their places are taken as known.
        client : distributed.Client or Cluster, optional
            As in `from_samples`.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> walk = np.random.default_rng(0).normal(size=100_000).cumsum()
        >>> round(lc.solve(lc.Problem.from_field(walk), distortion=0.25).rate_bits, 1)
        1.0
        """
        return cls(*_application("fields").field_problem(array, axes, skip_missing, client))

    def _with_limits(self, limits: Any) -> Any:
        """Return the problem that also keeps these mean distortions, as `solve` takes them."""
        return self if limits is None else _application("constraints").limited_problem(self, limits)

    @classmethod
    def _from_table(
        cls,
        table: Tabulation,
        metric: MetricLike,
        max_error: float | None,
        outputs: str,
        itself: ProblemData | None = None,
    ) -> Self:
        """`itself` is the source behind the table, if its own R(D) can be bounded."""
        settings: dict[str, Any] = {"metric": metric, "max_error": max_error, "outputs": outputs}
        first = cls._on_one_grid(table, **settings)
        if itself is not None and itself.question is not None:
            itself.question.has_grid = True
            return replace(first, question=itself.question)
        return (
            first if table.refinement is None else replace(first, question=Refined(first, table.refinement, settings))
        )

    @classmethod
    def _on_one_grid(cls, table: Tabulation, metric: MetricLike, max_error: float | None, outputs: str) -> Self:
        if not isinstance(outputs, str) or outputs not in ("letters", "free", "grid"):
            raise InputError(f"outputs is {outputs!r}. Use 'letters', 'free' or 'grid'.")
        if outputs == "free" and table.points is not None:
            raise InputError(
                "These samples fit on no grid, so their outputs cannot be freed. Use outputs='grid' for "
                "whole numbers, or cells with at most 3 columns."
            )
        parsed = parsed_metric(metric)
        others = None
        if outputs == "grid":
            others = whole_number_axes(table)
        elif outputs == "free" and parsed.has_units:
            others = with_outputs_between(table.axes, parsed)
        if table.points is None:
            bare = cls.from_grid(table.weights, table.axes, others, metric=parsed, max_error=max_error)
        else:
            bare = cls.from_points(table.weights, table.points, metric=parsed, max_error=max_error)
            if others is not None:
                bare = cls(bare.weights, onto_grid(bare.geometry, others))
        return cls(bare.weights, bare.geometry, replace(table.origin, free_outputs=outputs == "free"))


def _application(name: str) -> Any:
    """The core's only way up: a constructor imports its application when it is called."""
    return import_module(f"largecommot.applications.{name}.question")


def _weights_in_order(weights: Any, samples: Any) -> Any:
    if weights is None:
        return None
    given = labelled("weights", weights)
    return matched(
        "weights", given, axis=0, other_name="samples", other=labelled("samples", samples), other_axis=0
    ).values
