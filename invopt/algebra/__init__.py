"""Differentiable operators, and the assembly and linear algebra under them.

Start with operators.py, the interface through which every derivative is taken, and graph.py, which
turns a problem's UFL into such operators. spaces.py explains primal and dual arrays.
"""
