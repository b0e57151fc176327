"""What follows from a solution's vectors: its channel, its atoms, its dispersion and its derivatives."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from largecommot.base.errors import InputError
from largecommot.base.labels import labelled_frame
from largecommot.core.distortions.merging import Atoms
from largecommot.core.distortions.pairs import entry_rows
from largecommot.core.distortions.saved import Unsaved
from largecommot.core.solvers.blocklength import normal_approximation
from largecommot.core.solvers.bounded import Interval
from largecommot.core.solvers.channel import checked_rows, log_row_sums
from largecommot.core.solvers.details import Details
from largecommot.core.solvers.gradient import Gradient, centred, times_slope
from largecommot.core.solvers.pullback import Pullback, problem_pullback
from largecommot.core.sources.problem import Problem, frame_labels, plain_problem


class Vectors(Interval):
    """It is no dataclass, so that `Solution` keeps its own order of fields."""

    distortion: float
    slope: float
    marginal: np.ndarray
    log_phi: np.ndarray
    problem: Problem
    _details: Details

    @property
    def _no_channel(self) -> str:
        return "" if self.problem.question is None else self.problem.question.no_channel

    @property
    def _builds_channels(self) -> bool:
        problem = self.problem
        return (
            not isinstance(problem.geometry, Unsaved)
            if problem.question is None
            else problem.question.builds_channels(problem)
        )

    def _require_channel(self) -> None:
        if self._no_channel:
            raise InputError(self._no_channel)

    @property
    def dispersion(self) -> float:
        """The variance of the tilted information, in nats squared. It is an estimate, good to about the gap's root."""
        self._require_channel()
        if self.problem.question is not None and self.problem.question.no_dispersion:
            raise InputError(self.problem.question.no_dispersion)
        return self._details.dispersion(self)

    def blocklength_rate(self, n: ArrayLike, excess: ArrayLike) -> Any:
        """Return the normal approximation to the rate that blocks of n letters need. It is not a bound.

        It is ``rate + sqrt(dispersion / n) * Qinv(excess)`` (Kostina and Verdú, 2012), and leaves out a term of order
        log(n) / n. It is never below 0.

        Parameters
        ----------
        n : int or array_like
            The block length.
        excess : float or array_like
            The probability that a block's mean distortion may exceed `distortion`.

        Returns
        -------
        float or ndarray
            In nats per letter.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
        >>> round(lc.solve(coin, distortion=0.1).blocklength_rate(1000, 0.01), 3)
        0.314
        """
        return normal_approximation(self.upper, self.dispersion, n, excess)

    def atoms(self) -> Atoms:
        """Return the best reproduction as a few points, with neighbouring cells merged.

        Outputs that the kernel can hardly tell apart become one, at their mean. Where the best reproduction has a
        density, as a Gaussian's does, the atoms are one of many sets that are as good.

        Returns
        -------
        Atoms

        Examples
        --------
        >>> from scipy import stats
        >>> import largecommot as lc
        >>> uniform = lc.Problem.from_distribution(stats.uniform())
        >>> lc.solve(uniform, distortion=0.01).atoms().points.ravel().round(2)
        array([0.15, 0.4 , 0.6 , 0.85])
        """
        self._require_channel()
        return self._details.atoms(self)

    def pullback(self, channel_gradient: Any) -> Pullback:
        """Take the derivative of any loss by `channel()` back to the problem, with the slope held as a parameter.

        That is right for a solve at a fixed `slope`, and not for one at a fixed distortion or rate. Outputs that are
        not in use stay so, and their entries of `channel_gradient` do not count. Use a `tol` of 1e-9 or so.

        Parameters
        ----------
        channel_gradient : array_like or sparse array, shape (M, N)
            The derivative of the loss by each entry of the channel.

        Returns
        -------
        Pullback
            Its `distortion` is dense for a problem from `Problem.from_matrix`, and else a sparse array.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> coin = lc.Problem.from_matrix([0.5, 0.5], 1 - np.eye(2))
        >>> round(lc.solve(coin, slope=np.log(3), tol=1e-10).pullback(np.eye(2)).slope, 3)
        0.375
        """
        problem = plain_problem(self.problem, "A derivative")
        return problem_pullback(problem, self.marginal, self._details.kernel(self)[1], channel_gradient)

    def gradient(self) -> Gradient:
        """Return the derivatives of R at fixed D, by the weights and by the distortions.

        Returns
        -------
        Gradient
            Its `distortion` is dense for a problem from `Problem.from_matrix`, and else a sparse array.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
        >>> lc.solve(coin, distortion=0.1, tol=1e-10).gradient().weights.round(3)
        array([-0.254,  0.593])
        """
        problem = plain_problem(self.problem, "A derivative")
        slope = self._details.kernel(self)[1]
        log_phi = self.log_phi.copy()
        unused = np.flatnonzero(problem.weights == 0)
        log_phi[unused] = -log_row_sums(problem.geometry, self.marginal, slope, unused)
        pairs = self.channel()
        pairs.data = times_slope(pairs.data * problem.weights[entry_rows(pairs)], slope)
        pairs.eliminate_zeros()
        return Gradient(centred(log_phi, problem.weights), pairs.toarray() if problem.geometry.dense else pairs)

    def channel(self, rows: Any = None) -> sparse.csr_array:
        """Return the channel that achieves `upper`, without its entries below 4e-18.

        Parameters
        ----------
        rows : array_like or slice, optional
            Row numbers, a slice or a mask. On a large grid the whole channel may not fit in memory.

        Returns
        -------
        scipy.sparse.csr_array, shape (M, N)
            Row i is the distribution of the output for the letter i.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
        >>> lc.solve(coin, distortion=0.1).channel().toarray().round(2)
        array([[0.96, 0.04],
               [0.25, 0.75]])
        """
        self._require_channel()
        return self._details.channel(self, checked_rows(rows, self.problem.shape[0]))

    def channel_frame(self) -> Any:
        """Return the channel as a dense pandas DataFrame, with a row for each letter and a column for each output.

        The labels are those that the problem was given, or else the coordinates, or else numbers from 0.

        Examples
        --------
        >>> import largecommot as lc
        >>> coin = lc.Problem.from_samples(["heads", "tails"], metric="hamming")
        >>> lc.solve(coin, distortion=0.1).channel_frame().round(2)
               heads  tails
        heads    0.9    0.1
        tails    0.1    0.9
        """
        return labelled_frame(self.channel(), *frame_labels(self.problem))
