"""The check that the four ways to a Hessian agree."""

from oracles import HESSIAN_METHODS, assert_close


def assert_hessians_agree(problem):
    """The four Hessians agree, and each takes the sweeps it should from a newly solved point."""
    design = problem.reduced.design
    start, n, hessians = design.read(), design.size, []
    sweeps = [n + 1, 2 * n + 1, 2 * n + 1, n + n * (n + 1) // 2]
    for method, expected in zip(HESSIAN_METHODS, sweeps, strict=True):
        for point in (0.99 * start, start):
            design.write(point)
            problem.value()
        before = problem.counts
        hessians.append(problem.hessian(method))
        spent = {kind: count - before[kind] for kind, count in problem.counts.items()}
        kinds = ("forward", "adjoint", "tangent", "second_adjoint", "second_tangent")
        assert sum(spent[kind] for kind in kinds) == expected
        assert_close(hessians[-1], hessians[0], 1e-9)
