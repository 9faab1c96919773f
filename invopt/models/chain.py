"""Several models that are solved one after the other, such as heat and then mechanics.

Their equations form a block-triangular system. So each model keeps its own matrix, and the adjoint
takes them in reverse order.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from invopt.errors import InputError
from invopt.models.declaration import Declaration
from invopt.models.model import Model
from invopt.parameters.checks import time_slack

import numpy as np
from dolfinx import fem


class Chain(Model):
    """Models in their order of solution. A later one may read the state of an earlier one.

    Those with time take each step together. A steady one among them is solved again at each step if
    it reads anything that moves.
    """

    def __init__(self, models: Sequence[Model]) -> None:
        if not models or not all(isinstance(model, Model) for model in models):
            raise InputError("A chain is a list of models, such as [heat, mechanics].")
        self.models = list(models)
        states = [state for model in models for state in model.states]
        if len(set(states)) < len(states):
            raise InputError(
                "Two models of the chain solve for the same function. Give each its own or, to "
                "start one from the solution of a steady one, pass that model as `initial`."
            )
        super().__init__(
            models[-1].mesh,
            states=tuple(states),
            times=_common_times(models),
            t=_common([model.t for model in models], "time constant `t`"),
            shape=_common_shape(models),
        )
        self.fixes_step = any(model.fixes_step for model in models)
        for place, model in enumerate(models):
            model.follow(self.models[:place])

    def links(self) -> list[Declaration]:
        links: list[Declaration] = []
        for link in (link for model in self.models for link in model.links()):
            # A model that starts another may be listed as well.
            if not any(link.states[0] is earlier.states[0] for earlier in links):
                links.append(link)
        return links

    def shown_states(self) -> list[tuple[str, fem.Function]]:
        return [pair for model in self.models for pair in model.shown_states()]

    def add_options(self, options: Mapping[str, Any]) -> None:
        """Each model picks those that are for it alone. The rest go to all the stepped ones."""
        picked = {name for model in self.models for name in model.pick_options(options)}
        super().add_options({name: options[name] for name in options if name not in picked})

    def with_split_steps(self, share: float = 0.5) -> Model | None:
        finer = Chain([model.with_split_steps(share) or model for model in self.models])
        finer.petsc_options = self.petsc_options
        return None if self.times is None else finer


def _common(given: list[Any], what: str) -> Any:
    distinct = list({id(item): item for item in given if item is not None}.values())
    if len(distinct) > 1:
        raise InputError(f"The models of a chain must share one {what}.")
    return distinct[0] if distinct else None


def _common_shape(models: Sequence[Model]) -> Any:
    shape = _common([model.shape for model in models], "Shape")
    if shape is not None and any(model.shape is None for model in models):
        raise InputError("One model of the chain has a Shape, so each needs it as `shape=`.")
    return shape


def _common_times(models: Sequence[Model]) -> np.ndarray | None:
    given: list = [model.times for model in models if model.times is not None]
    first, *others = given or [None]
    for times in others:
        if len(times) != len(first) or np.abs(times - first).max() > time_slack(first):
            raise InputError("The models of a chain step together, so they need the same `times`.")
    return first
