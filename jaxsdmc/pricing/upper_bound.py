"""The `upper_bound` verb."""

from jaxtyping import PRNGKeyArray

from jaxsdmc.core.checks import instance, whole
from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate, as_jax
from jaxsdmc.core.exercise import Exercisable, ExercisingPlan
from jaxsdmc.core.method import Plan
from jaxsdmc.core.model import Model
from jaxsdmc.core.trees import parts
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import run
from jaxsdmc.exercise.dual import Dual, DualPlan, is_adapted
from jaxsdmc.methods.plain import Plain
from jaxsdmc.numerics.arrays import possibly
from jaxsdmc.pricing.price import plan as plan_for


def upper_bound(
    model: Model,
    product: Exercisable,
    key: PRNGKeyArray,
    *,
    plan: Plan | None = None,
    samples: int = 512,
    branches: int = 32,
    progress: bool | None = None,
) -> Estimate:
    """The Andersen-Broadie upper bound on a Bermudan's price, of which `price` gives a lower one.

    The work grows as `samples · branches · dates²`.

    Args:
        model: The model. If it has time steps, the bound is for those of the plan.
        product: A `Bermudan`.
        key: A JAX key. With the one that `price` was given, it checks that very policy.
        plan: A plan for this product, whose policy is used. Left out, one is made.
        samples: The number of outer paths. More make the standard error smaller.
        branches: The inner paths from each date of each one. More make the bound tighter.
        progress: Whether to show a progress bar. Left out: on long runs in a terminal.
    """
    instance("product", product, Exercisable, "sd.Bermudan(sd.European(40, 1, 'put'), [0.5, 1])")
    budget, branches = Budget(samples), whole("branches", branches)
    if plan is None:
        plan = plan_for(model, product, key, method=Plain(), samples=2**12)
    elif not parts(plan, ExercisingPlan):
        raise ValueError(f"plan must come from sd.plan for this product, but is {plan!r:.60}")
    claim = parts(plan.resolve(Claim(model, product))[1], Claim)[0]
    if not possibly(is_adapted(claim)):
        raise ValueError(
            f"upper_bound needs a model that lays z out step by step, as z.reshape(steps, -1), but "
            f"later normals move the earlier values of this {type(model).__name__}"
        )
    claim.check()
    return as_jax(run(DualPlan(), Dual(claim, branches), key, budget, Execution(progress)))
