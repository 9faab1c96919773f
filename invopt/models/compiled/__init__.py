"""The compiled route: a model restated as formulas at points, which run as generated C."""
