"""A TAO solver with its own options, whose callbacks may raise."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from invopt.errors import InputError
from invopt.optimize.progress import Restart, Stop
from invopt.parameters.design import Design

import numpy as np
from petsc4py import PETSc

_PREFIXES = (f"invopt_tao{number}_" for number in itertools.count())
_Reason = PETSc.TAO.Reason
_REASONS = {code: name for name, code in vars(_Reason).items() if name.isupper()}


class Session:
    """Owns a TAO solver and the PETSc objects around it.

    An exception cannot pass through PETSc without leaks and noise. So the first one from a
    `guarded` callback is kept, later callbacks do nothing, the solver is told to stop, and `solve`
    raises it.
    """

    def __init__(self, design: Design, stack: ExitStack, options: Mapping[str, Any]) -> None:
        self._design, self._stack, self._options = design, stack, options
        self._prefix = next(_PREFIXES)
        self.raised: BaseException | None = None
        self.tao = self.own(PETSc.TAO().create(design.comm))
        self.tao.setOptionsPrefix(self._prefix)

    def own(self, petsc_object: Any) -> Any:
        self._stack.callback(petsc_object.destroy)
        return petsc_object

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        """A distributed vector of which this rank owns these values."""
        vector = self.own(
            PETSc.Vec().createMPI((values.size, PETSc.DECIDE), comm=self._design.comm)
        )
        vector.array[:] = values
        return vector

    def matrix(self, rows: PETSc.Vec, columns: PETSc.Vec, context: object) -> PETSc.Mat:
        sizes = rows.getSizes(), columns.getSizes()
        matrix = self.own(PETSc.Mat().createPython(sizes, context, comm=self._design.comm))
        matrix.setUp()
        return matrix

    def guarded[**P, T](self, callback: Callable[P, T], otherwise: Any = None) -> Callable[P, T]:
        def guard(*arguments: P.args, **keywords: P.kwargs) -> T:
            if self.raised is None:
                try:
                    return callback(*arguments, **keywords)
                except (Stop, Restart) as signal:
                    self.raised = signal.with_traceback(None)  # whose frames hold PETSc objects
                except BaseException as error:
                    self.raised = error
            return otherwise

        return guard

    def stop_when_raised(self, tao: PETSc.TAO, judge: Callable[[PETSc.TAO], None]) -> None:
        """Let `judge` see each iterate of a solver, and end the solve by raising."""

        def test(tao: PETSc.TAO) -> None:
            self.guarded(judge)(tao)
            if self.raised is not None:
                tao.setConvergedReason(self.reason())

        tao.setConvergenceTest(test)

    def configure(self, defaults: Mapping[str, Any]) -> None:
        """Apply the user's options over the defaults. They leave the database with the session."""
        database = PETSc.Options(self._prefix)
        for name, value in {**defaults, **self._options}.items():
            self._stack.callback(database.delValue, name)
            database[name] = value
        try:
            self.tao.setFromOptions()
        except PETSc.Error as error:
            raise InputError(
                f"PETSc refuses the options {self._options}: {_cause(error)}"
            ) from None

    def solve(self) -> str:
        """Run the solver. If it ends by itself, gives the name of its reason."""
        try:
            self.tao.solve()
        except PETSc.Error as error:
            if self.raised is None:
                return _cause(error)
        if isinstance(self.raised, Stop):
            self.check_used(early=False)
        if self.raised is not None:
            raise self.raised
        return _REASONS[self.tao.getConvergedReason()]

    def check_used(self, *, early: bool) -> None:
        """Refuse options that nothing has read. Some are read only as a solve ends."""
        used = PETSc.Options().used  # which pays no heed to a prefix of its own
        late = ("view", "converged_reason") if early else ()
        unused = [
            n for n in self._options if not used(self._prefix + n) and not any(w in n for w in late)
        ]
        if unused:
            raise unused_options(unused)

    def reason(self) -> int:
        converged = isinstance(self.raised, Stop) and self.raised.converged
        return _Reason.CONVERGED_USER if converged else _Reason.DIVERGED_USER


@contextmanager
def session(design: Design, options: Mapping[str, Any]) -> Iterator[Session]:
    with ExitStack() as stack:
        yield Session(design, stack, options)


class PythonSolver:
    """The context that makes a function the solve of a TAO of type "python"."""

    def __init__(self, session: Session, run: Callable[[PETSc.TAO], None]) -> None:
        self._session, self._run = session, session.guarded(run)

    def solve(self, tao: PETSc.TAO) -> None:
        self._run(tao)
        raised = self._session.raised is not None
        tao.setConvergedReason(self._session.reason() if raised else _Reason.CONVERGED_GATOL)


def unused_options(names: list[str]) -> InputError:
    return InputError(
        f"This method does not use the PETSc option{'s' * (len(names) > 1)} "
        f"{', '.join(map(repr, names))}. Check the spelling, or choose the TAO method that it "
        "belongs to. Options for the model's own solver go to the model."
    )


def _cause(error: PETSc.Error) -> str:
    lines = [line.partition("] ")[2] for line in str(error).splitlines() if "() at " not in line]
    return " ".join(filter(None, lines)) or str(error)
