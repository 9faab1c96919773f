"""Draws from the posterior by Markov chain Monte Carlo, and says whether to trust the draws."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from invopt.errors import InputError, NotConvergedError
from invopt.models.progress import logger
from invopt.optimize.result import Summarised, text_table
from invopt.parameters.design import Design
from invopt.ranks import anywhere, failing_together, on_root
from invopt.uncertainty.anchor import anchored
from invopt.uncertainty.serial import is_correlated
from invopt.uncertainty.terms import Terms, check_whole, listed, span_of, span_text
from invopt.uncertainty.weight_path import Solvable
from invopt.uncertainty.whitening import Whitening

import numpy as np
from mpi4py import MPI

# The limits that Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021) recommend.
_WORST_R_HAT, _FEWEST_EFFECTIVE = 1.01, 400
_MOST_DIVERGENT = 0.005  # of the draws. A steep flank, which hides nothing, causes a few.
_HEAVY_TAIL = 0.5  # the shape of a Pareto tail, from which on it has no finite variance
_FEWEST_FOR_TAIL = 100  # effective draws. From fewer, chance often gives a Gaussian such a shape.
_FEWEST_DRAWS, _SHORTEST_WARMUP = 10, 150
_WATCHED = 40  # entries of each field, for the diagnostics
_LONGEST_LISTED = 64
_HEADER = "Parameter", "Mean", "Deviation", "2.5 %", "Median", "97.5 %", "R-hat", "Effective"
_SECONDS_BETWEEN_REPORTS = 2.0


@dataclass(kw_only=True, eq=False)
class Samples(Summarised):
    """What `sample` returns. `str()` gives a summary.

    Attributes:
        draws: By name, arrays of shape (chains, draws, ...) in physical units. The last axes are
            those of the parameter's `.value`.
        means, standard_deviations: By name, over all draws, and shaped like `.value`.
        r_hat: By name, the rank-normalised split R-hat. Above 1.01 the chains disagree.
        effective_sizes: By name, how many independent draws these are worth, for the middle of the
            distribution or for its 5 % tails, whichever are fewer. For a field, this and `r_hat`
            are one number: the worst of 40 entries.
        chains, length: The number of chains, and of draws in each.
        evaluations: The number of gradients in all, each of a forward and an adjoint solve.
        divergences: The draws whose trajectory met a part too narrow for its steps.
        is_reliable: Whether all of the diagnostics pass. Otherwise `notes` say what to do.
        notes: What fails the diagnostics, and what else to know about the draws.
    """

    draws: dict[str, np.ndarray] = field(repr=False)
    means: dict[str, Any]
    standard_deviations: dict[str, Any]
    r_hat: dict[str, Any]
    effective_sizes: dict[str, Any]
    chains: int
    length: int
    evaluations: int
    divergences: int
    is_reliable: bool
    notes: list[str]
    # For each field, the ranges of its mean and of its standard deviation over all ranks.
    _field_ranges: dict[str, Any] = field(repr=False)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's DataTree, for its plots and summaries."""
        try:
            from arviz_base import from_dict
        except ImportError:
            raise InputError("ArviZ is not installed. Run: pip install 'arviz>=1'") from None
        return from_dict({"posterior": self.draws})

    def table(self) -> list[list[str]]:
        """The summary as rows of text, after a header."""
        rows = [list(_HEADER)]
        for name, mean in self.means.items():
            r_hat, size = np.asarray(self.r_hat[name]), np.asarray(self.effective_sizes[name])
            deviation = self.standard_deviations[name]
            if name in self._field_ranges or np.size(mean) > _LONGEST_LISTED:
                own = ((values.min(), values.max()) for values in (mean, deviation))
                cells = [span_text(span, ".4g") for span in self._field_ranges.get(name) or own]
                rows.append([name, *cells, "", "", "", f"{r_hat.max():.3f}", f"{size.min():.0f}"])
                continue
            for at in np.ndindex(np.shape(mean)):
                draws = self.draws[name][:, :, *at]
                cells = [f"{draws.mean():.6g}", f"{np.asarray(deviation)[at]:.3g}"]
                cells += [f"{value:.6g}" for value in np.quantile(draws, [0.025, 0.5, 0.975])]
                cells += [f"{r_hat[at]:.3f}", f"{size[at]:.0f}"]
                rows.append([f"{name}{list(at) or ''}", *cells])
        return rows

    @property
    def headline(self) -> str:
        """The first line of the summary."""
        return (
            f"{self.chains} chain{'s' * (self.chains > 1)} of {self.length:,} draws, from "
            f"{self.evaluations:,} gradients. "
            + ("The diagnostics pass." if self.is_reliable else "They are not good enough.")
        )

    def __str__(self) -> str:
        return "\n".join([self.headline, text_table(self.table()), *self.notes])


def sample(
    problem: Solvable,
    *,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    warmup: int | None = None,
    comm: MPI.Comm | None = None,
) -> Samples:
    """Draw from the posterior, for error bars where it is not Gaussian. Collective.

    The density is exp(-objective) in the variables that the optimiser sees, so in the logarithm of
    a parameter with `scale="log"`. It is zero outside the bounds and the constraints, and where the
    model has no solution. The problem is solved first, and is left as it was given. Progress is
    logged to "invopt.progress", and a warning says if the draws are not good enough.

    Args:
        problem: A `Problem` or `Experiments`. Its misfits should have a sigma and a weight of one.
        draws: How many each chain keeps.
        chains: How many chains, each from a start of its own.
        seed: The same seed and ranks give the same draws.
        warmup: How many draws each chain first spends on tuning. By default half of `draws`, and
            at least 150.
        comm: Ranks that hold several copies of the problem, each on a group of equal size. The
            groups then share the chains, and all get all of the draws.

    Example:
        A reading of 0 +/- 1, of something that cannot be negative, gives half a bell curve:

        >>> p = invopt.Parameter("p", invopt.interval(1.0, 2).mesh, 1.0, bounds=(0, None))
        >>> misfit = invopt.PointMisfit(p, invopt.Measurements([0.5], [0.0], sigma=1.0))
        >>> problem = invopt.Problem(None, misfit, [p])
        >>> samples = invopt.sample(problem, draws=600, chains=2, warmup=50)
        >>> samples.draws["p"].shape, round(float(samples.means["p"]), 1)
        ((2, 600), 0.8)
    """
    check_whole("draws", draws, least=_FEWEST_DRAWS)
    check_whole("chains", chains, least=1)
    check_whole("seed", seed, least=0)
    warmup = max(draws // 2, _SHORTEST_WARMUP) if warmup is None else warmup
    check_whole("warmup", warmup, least=0)
    if not hasattr(problem, "reduced"):
        raise InputError(f"sample takes an invopt.Problem, but got a {type(problem).__name__}.")
    if any(limit.lower == limit.upper for limit in problem.limits):
        raise InputError("No draw can meet an equality constraint. Eliminate a parameter by it.")
    design = problem.reduced.design
    comm = design.comm if comm is None else comm
    peers = _peers(problem, comm)
    try:
        with failing_together(comm), anchored(problem.reduced):  # groups work by themselves
            with suppress(NotConvergedError):  # the chains need only be near the optimum
                problem.solve(standard_errors=False)
            notes, target = list(_doubts_of_density(problem)), Whitening(problem)
            own = range(peers.rank, chains, peers.size)
            tick = _progress(len(own) * (warmup + draws))
            with np.errstate(all="ignore"):  # a trajectory that overflows is rejected
                runs = {i: _run(target, design, warmup, draws, [seed, i], tick) for i in own}
        runs = {i: run for share in peers.allgather(runs) for i, run in share.items()}
    finally:
        peers.Free()
    samples = _summary(design, [runs[i] for i in range(chains)], notes)
    for note in samples.notes if notes or not samples.is_reliable else ():
        warnings.warn(note, stacklevel=2)
    return samples


@dataclass
class _Run:
    draws: list[dict[str, Any]] = field(default_factory=list)
    watched: list[np.ndarray] = field(default_factory=list)
    divergences: int = 0
    evaluations: int = 0
    failures: int = 0


def _run(
    target: Whitening, design: Design, warmup: int, draws: int, seed: list[int], tick: Callable
) -> _Run:
    from invopt.uncertainty.chains import run_chain  # Mici is slow to import

    run, watched = _Run(), np.concatenate(list(_watched(design).values()))
    transitions = run_chain(target, warmup, draws, np.random.default_rng(seed))
    for count, (own, x, has_diverged) in enumerate(transitions):
        if count >= warmup:
            run.draws.append(target.flat.parameters(x))
            run.watched.append(target.flat.physical(x)[watched])
            run.divergences += has_diverged
        run.evaluations, run.failures = own.evaluations, own.failures
        tick()
    return run


def _watched(design: Design) -> dict[str, np.ndarray]:
    """The entries that the diagnostics look at, in the dense order."""
    entries = {name: np.arange(part.start, part.stop) for name, part in design.dense_slices.items()}
    for name in (p.name for p in design.parameters if p.is_field):
        entries[name] = np.random.default_rng(0).permutation(entries[name])[:_WATCHED]
    return entries


def _peers(problem: Solvable, comm: MPI.Comm) -> MPI.Comm:
    """The ranks that hold the same part of the problem as this one, one from each group."""
    if not isinstance(comm, MPI.Intracomm):
        raise InputError(f"`comm` is an MPI communicator, not a {type(comm).__name__}.")
    design = problem.reduced.design
    spaces = [p.function_space for p in design.parameters if p.is_field]
    layout = [design.comm.size, design.size, list(design.slices)]
    layout += [hash(tuple(space.dofmap.list.ravel().tolist())) for space in spaces]
    peers = comm.Split(design.comm.rank, design.comm.bcast(comm.rank))
    with failing_together(comm):
        value = problem.reduced.values()
    first, first_value = peers.bcast((layout, value))
    is_alike = first == layout and value.shape == first_value.shape
    is_alike = is_alike and np.allclose(value, first_value, 1e-6, 1e-9)
    if anywhere(comm, not is_alike or peers.size * design.comm.size != comm.size):
        peers.Free()
        raise InputError(
            "To share the chains, the ranks of `comm` must hold the same problem, with the same "
            "data and values, on groups of equal size."
        )
    return peers


def _progress(total: int) -> Callable[[], None]:
    done, last = 0, time.monotonic()

    def tick() -> None:
        nonlocal done, last
        done += 1
        is_due = time.monotonic() - last > _SECONDS_BETWEEN_REPORTS or done == total
        if is_due and MPI.COMM_WORLD.rank == 0:
            last, extra = time.monotonic(), {"sweep": "sampling", "done": done, "total": total}
            logger.info("sampling: draw %d of %d", done, total, extra=extra)

    return tick


def _doubts_of_density(problem: Solvable) -> Iterator[str]:
    """Where exp(-objective) is not the posterior that the error bars of a solve stand for."""
    terms = Terms(problem.reduced, problem.weights)
    if names := [rows.name for rows in terms.rows if not rows.has_sigma or rows.weight != 1]:
        yield (
            f"The draws take the objective as it stands, so for {listed(names)} a residual of one "
            "over the root of the weight counts as the noise. Give a sigma, and a weight of one."
        )
    if terms.has_field_data or terms.has_probes:
        yield "A FieldMisfit or ProbeMisfit is no likelihood, so the draws rest on its weight."
    if names := [rows.name for rows in terms.rows if is_correlated(rows)]:
        yield (
            f"Successive residuals of {listed(names)} are correlated, which the draws leave out, "
            "so they are too narrow. Give the misfit a correlation_time."
        )


def _summary(design: Design, runs: list[_Run], notes: list[str]) -> Samples:
    draws = {name: np.array([[d[name] for d in r.draws] for r in runs]) for name in design.slices}
    means = {name: values.mean(axis=(0, 1)) for name, values in draws.items()}
    deviations = {name: values.std(axis=(0, 1), ddof=1) for name, values in draws.items()}
    watched, entries = np.array([run.watched for run in runs]), _watched(design)
    is_fixed = np.equal(*map(design.to_dense, design.bounds()))[np.concatenate([*entries.values()])]
    found = on_root(design.comm, lambda: _diagnostics(watched, is_fixed))
    r_hat, sizes, ranges, heavy = {}, {}, {}, []
    parts = np.split(found, np.cumsum([len(own) for own in entries.values()])[:-1], axis=1)
    for p, (worst, size, tails) in zip(design.parameters, parts, strict=True):
        is_heavy = entries[p.name][tails > _HEAVY_TAIL]
        heavy += [p.name if p.is_field else design.labels()[i] for i in is_heavy]
        if p.is_field:
            r_hat[p.name], sizes[p.name] = worst.max(), size.min()
            ranges[p.name] = [span_of(design.comm, v[p.name]) for v in (means, deviations)]
        else:
            r_hat[p.name], sizes[p.name] = (v.reshape(p.ufl_shape)[()] for v in (worst, size))

    faults, divergences = [], int(sum(run.divergences for run in runs))
    if names := [name for name, values in r_hat.items() if np.max(values) > _WORST_R_HAT]:
        faults.append(
            f"The chains disagree on {listed(names)}: R-hat is {found[0].max():.3f}, and should be "
            f"below {_WORST_R_HAT}. Take more draws. If it stays, there may be several minima."
        )
    if names := [name for name, values in sizes.items() if np.min(values) < _FEWEST_EFFECTIVE]:
        faults.append(
            f"The draws of {listed(names)} are worth only {found[1].min():.0f} independent ones, "
            f"and should be worth {_FEWEST_EFFECTIVE}. Take more draws."
        )
    if divergences > _MOST_DIVERGENT * watched[..., 0].size:
        faults.append(
            f"{divergences} trajectories diverged, so the draws may miss a narrow part of the "
            'posterior. Try scale="log", or parameters that the data tell apart better.'
        )
    evaluations, notes = sum(run.evaluations for run in runs), list(notes)
    if failures := sum(run.failures for run in runs):
        notes.append(
            f"At {failures:,} of {evaluations:,} points a solve failed or a constraint was broken. "
            "The density counts as zero there."
        )
    if heavy:
        notes.append(
            f"The tail of {listed(dict.fromkeys(heavy))} is so heavy that a few rare draws decide "
            "the mean and the deviation. Quote the median and the quantiles instead."
        )
    return Samples(
        draws=draws,
        means=means,
        standard_deviations=deviations,
        r_hat=r_hat,
        effective_sizes=sizes,
        chains=len(runs),
        length=watched.shape[1],
        evaluations=evaluations,
        divergences=divergences,
        is_reliable=not faults,
        notes=faults + notes,
        _field_ranges=ranges,
    )


def _diagnostics(watched: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
    """From (chain, draw, entry), rows of R-hat, the effective size and the tails' Pareto shape."""
    from arviz_stats.base import array_stats

    series, count = np.moveaxis(watched, 2, 0), watched[..., 0].size
    if len(watched) == 1:  # R-hat needs two chains
        series = series[..., : count // 2 * 2].reshape(len(series), 2, -1)
    with warnings.catch_warnings(action="ignore"):
        r_hat = np.nan_to_num(array_stats.rhat(series), nan=np.inf, posinf=np.inf)
        tails = array_stats.ess(series, method="tail", prob=0.05)
        size = np.nan_to_num(np.minimum(array_stats.ess(series), tails))
        shape, moves = np.zeros(len(series)), np.ptp(series, axis=(1, 2)) > 0
        for entry in np.flatnonzero(moves & (size >= _FEWEST_FOR_TAIL)):
            shape[entry] = array_stats.pareto_khat(series[entry])
    found = np.array([r_hat, np.where(moves, size, 1.0), shape])
    return np.where(is_fixed, np.array([[1.0], [count], [0.0]]), found)
