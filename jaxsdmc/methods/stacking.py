"""The order in which methods that wrap another method are applied."""

from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan, checked_inner
from jaxsdmc.methods.preintegration.method import Preintegrated


class Layer(Method):
    """A method that transforms the integrand and passes it to `inner`.

    However a stack is nested, it is applied in one order: preintegration, importance sampling,
    control variates, antithetic sampling. Preintegration needs the payoff's own boundaries.
    Importance sampling after the controls would weight their means, which are nonzero on every
    path. After antithetic sampling it would have to cover both `z` and `−z`.
    """

    inner: Method

    stage: ClassVar[int]
    """Its place in that order, after preintegration's 0."""

    twice: ClassVar[str]
    """Why a stack may hold it only once."""

    @abstractmethod
    def plan_layer(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        """`plan`, for a stack that is in order and an integrand that is random."""

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        layers, method = unstacked(self)
        if integrand.dim == 0:
            return method.plan(integrand, key)
        if (stages := [layer.stage for layer in layers]) == sorted(stages):
            return self.plan_layer(integrand, key)
        for layer in sorted(layers, key=lambda layer: layer.stage, reverse=True):
            method = eqx.tree_at(lambda layer: layer.inner, layer, method)
        return method.plan(integrand, key)

    def __check_init__(self) -> None:
        name = type(self).__name__
        layers, sampler = unstacked(checked_inner(self.inner))
        if any(isinstance(layer, type(self)) for layer in layers):
            raise ValueError(f"{name} cannot wrap another {name}: {self.twice}")
        if sampler.outermost:
            raise ValueError(f"{name} cannot wrap {type(sampler).__name__}: {sampler.outermost}")


def unstacked(method: Any) -> tuple[list[Layer | Preintegrated], Method]:
    """A stack's layers from the outside in, and the method beneath them."""
    layers = []
    while isinstance(method, Layer | Preintegrated):
        layers.append(method)
        method = method.inner
    return layers, method
