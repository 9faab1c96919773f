"""Options of the model that must change no result. The oracle takes no notice of them."""

_OPTIONS = {
    "differenced_tangent": {"tangent": "central"},
    "gmres": {"petsc_options": {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-14}},
}


def draw_options(case):
    """The options, each as a piece."""
    if case.units.are_used:  # a tolerance on the whole residual would neglect its small block
        return {}
    if any(field.is_constraint for field in case.fields):  # Jacobi's method needs a diagonal
        return {}
    kind = case.draws.data("solver", ["default"] * 10 + list(_OPTIONS))
    return {name: lambda side, own=own: own for name, own in _OPTIONS.get(kind, {}).items()}
