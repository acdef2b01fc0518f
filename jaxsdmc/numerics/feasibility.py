"""Whether linear inequalities contradict each other."""

import numpy as np
from jaxtyping import Float

_TOLERANCE = 1e-8  # relative to the largest level: a smaller violation may be the solver's rounding


def is_infeasible(
    constants: Float[np.ndarray, " rows"], slopes: Float[np.ndarray, "rows entries"]
) -> bool:
    """Whether no `x` has `constants + slopes @ x ≥ 0`, by maximising the least of the rows."""
    from scipy.optimize import linprog  # slow to import, and most runs never need it

    norms = np.linalg.norm(slopes, axis=1)
    constants, slopes, norms = (each[norms > 0] for each in (constants, slopes, norms))
    if len(norms) < 2 or not (np.isfinite(constants).all() and np.isfinite(norms).all()):
        return False
    levels = constants / norms
    found = linprog(
        np.append(np.zeros(slopes.shape[1]), -1.0),
        A_ub=np.column_stack([-slopes / norms[:, None], np.ones(len(norms))]),
        b_ub=levels / (abs(levels).max() or 1.0),
        bounds=(None, None),
    )
    return bool(found.status == 0 and found.x[-1] < -_TOLERANCE)
