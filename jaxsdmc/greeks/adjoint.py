"""The reverse pass over a run of blocks, in memory that does not grow with their number."""

from collections.abc import Callable

import jax
from jaxtyping import Float, PyTree, UInt32

from jaxsdmc.core.method import Block
from jaxsdmc.driver.kernel import accumulate
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.hoisting import staged

Count = UInt32[Array, ""] | int


def summed_gradient(
    total: Callable[[PyTree, Block], tuple[Float[Array, ""], PyTree]],
    parameters: PyTree,
    block: Block,
    count: Count,
) -> tuple[PyTree, PyTree]:
    """The gradient of the first result of `total(parameters, block)`, and its second result, each
    summed over `count` blocks.

    Work that is common to all blocks, such as factoring a matrix, is differentiated only once.
    """
    prepare, finish = staged(total, parameters, block)
    shared, pull_back, rest = jax.vjp(prepare, parameters, has_aux=True)
    gradient = jax.grad(finish, has_aux=True)
    adjoints, others = accumulate(lambda each: gradient(shared, rest, each), block, count)
    return pull_back(adjoints)[0], others
