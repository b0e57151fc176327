"""k-d trees. SciPy's module of them is slow to import, and a job on a line needs none."""

from typing import Any


def kd_tree(points: Any, **options: Any) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points, **options)
