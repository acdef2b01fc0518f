"""The gradient's kernel needs memory that is flat in the samples, and linear in the steps."""

import numpy as np
import pytest

import jaxsdmc as sd
from jaxsdmc.core.method import Block
from jaxsdmc.driver.kernel import sum_blocks
from jaxsdmc.greeks.autodiff import Pathwise
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.methods.preintegration.method import PreintegratedPlan
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.runtime.compiling import compiled

CALL, SIZE = sd.European(100, 1), 256


@pytest.mark.parametrize(
    ("model", "dates", "steps"),
    [
        (sd.BlackScholes(100, 0.03, 0.25), 1000, 1000),
        (sd.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.3, -0.7, steps=1000), 4, 1000),
    ],
    ids=["1,000 dates", "1,000 Heston steps"],
)
def test_memory_is_a_few_numbers_for_each_step_of_one_block(model, dates, steps):
    problem = ParameterisedClaim.of(model, sd.Barrier(CALL, sd.grid(1, dates), upper=130))
    direction = model.affine_normals(steps) / steps**0.5
    plan, zero = Pathwise(PreintegratedPlan(SobolPlan(), direction)), np.uint32(0)
    block = Block(np.zeros(2, np.uint32), zero, zero, zero, zero, SIZE)
    # The count of blocks is an argument, so one executable serves for any number of samples.
    executable, _ = compiled(sum_blocks).bind(plan, problem, block, np.uint32(1))
    numbers = executable.memory_analysis().temp_size_in_bytes / 8
    assert numbers < 30 * SIZE * steps  # measured: 9 and 15
