"""Pictures of results. They need matplotlib, which is imported only when one is drawn.

Each function draws on the axes that it is given, or else on a new figure, and returns the axes.
"""

from jaxsdmc.plots.error import convergence
from jaxsdmc.plots.sensitivities import greeks
from jaxsdmc.plots.tuning import directions, ranks, strata

__all__ = ["convergence", "directions", "greeks", "ranks", "strata"]
