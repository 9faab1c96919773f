"""States a problem with invopt's public names, as a user would."""

from functools import partial
from itertools import islice

import invopt

import numpy as np
import ufl
from mpi4py import MPI

from .sides import Side

_BYTES_BESIDE_AN_ARRAY = 250  # what Python adds, which `memory` must hold too


class User(Side):
    """Attributes `model` and `problem` are invopt's, and `earlier` the models before it in a chain.

    Args:
        meshes: Those made so far on this communicator, by name. Experiments share them.
    """

    def __init__(self, case, comm, meshes):
        self._comm, self._meshes, self.earlier = comm, meshes, []
        super().__init__(case, self.mesh_of("model", case.grid, case.has_ghosts))
        self.states = [case.units.plain_state(self, function) for function in self.states]
        self.u, self.v = self.states[0], case.units.of_force(self, self.v)
        integrals = [*case.integrals, *(own for field in case.fields for own in field.integrals)]
        self.residual = sum(map(self, integrals))
        self.arguments = {name: self(piece) for name, piece in case.options.items()} | {
            "bcs": [self(condition.piece) for condition in (*case.conditions, *case.periodic)],
            "loads": [self(load) for load in case.loads],
            "entity_maps": [found for field in case.fields for found in self(field.space)[1]],
        }
        self.model = case.scheme.model(self, self.residual, **self.arguments)
        objective = sum(term.weight * self(term.piece) for term in case.terms)
        parameters = [self(unknown) for unknown in case.listed]
        models = [*self.earlier, self.model] if self.earlier else self.model
        self.problem = invopt.Problem(models, objective, parameters, **self._memory())

    def listed(self, functions):
        """One function by itself, and several as a list."""
        return functions if len(functions) > 1 else functions[0]

    def by_function(self, value):
        """An initial value of the state, for each of the model's functions."""
        if isinstance(value, int | invopt.Steady):
            return value
        values = [value]
        if self.is_split:
            entries = iter(value)
            shapes = (block.value_shape for block in self.blocks)
            values = [
                ufl.as_vector(list(islice(entries, *shape))) if shape else next(entries)
                for shape in shapes
            ]
        return self.listed([*values, *[0] * len(self.fields)])

    def mesh_of(self, name, grid, ghosts=True):
        if name not in self._meshes:
            self._meshes[name] = grid.mesh(self._comm, ghosts=ghosts)
        return self._meshes[name]

    def _memory(self):
        if self.case.checkpoints is None:
            return {}
        states = (y for model in (*self.earlier, self.model) for y in model.solved_states())
        step = sum(y.x.array.nbytes + _BYTES_BESIDE_AN_ARRAY for y in states)
        return {"memory": self.case.checkpoints * self._comm.allreduce(step, MPI.MAX)}


class Stated:
    """invopt's problem for some experiments, with vectors in the oracle's order of entries."""

    def __init__(self, cases, comm):
        case, meshes = cases[0], {}
        self.comm = comm = MPI.COMM_SELF if case.is_one_cell else comm
        self.users = []

        def make(case, comm):
            self.users.append(User(case, comm, meshes))
            return self.users[-1].problem

        makers = [partial(make, case) for case in cases]
        if len(cases) == 1:
            self.problem = makers[0](comm)
        else:
            self.problem = invopt.Experiments(makers, groups=case.groups, comm=comm)
        self.parameters = {parameter.name: parameter for parameter in self.problem.parameters}
        self.size, self._entries, dense = 0, {}, {}
        for unknown in case.listed:
            parameter = self.parameters[unknown.name]
            entries = owned = self.size + np.arange(unknown.start.size).reshape(unknown.start.shape)
            if unknown.element is not None:
                space = parameter.function_space
                entries = entries[unknown.grid.serial_entries(space)]
                count = space.dofmap.index_map.size_local * space.dofmap.bs
                owned = np.concatenate(comm.allgather(entries[:count]))
            self._entries[unknown.name], dense[unknown.name] = entries, owned.ravel()
            self.size += unknown.start.size
        self._place = np.argsort(np.concatenate([dense[name] for name in self.parameters]))

    def named(self, vector):
        return {name: vector[entries] for name, entries in self._entries.items()}

    def vector(self, named):
        """The whole vector. An entry on which two ranks disagree, or that is missing, is NaN."""
        vector, is_known = np.full(self.size, np.nan), np.zeros(self.size, bool)
        own = [(self._entries[name], values) for name, values in named.items()]
        for share in self.comm.allgather(own):
            for entries, values in share:
                agrees = ~is_known[entries] | np.isclose(vector[entries], values, 1e-10, 0)
                vector[entries], is_known[entries] = np.where(agrees, values, np.nan), True
        return vector

    def matrix(self, dense):
        return dense[np.ix_(self._place, self._place)]

    def set(self, vector):
        for name, values in self.named(vector).items():
            self.parameters[name].value = values
