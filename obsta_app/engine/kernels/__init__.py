"""The engine's inner loops, compiled by Numba.

Nodes and links are integer indices. A tree is a ``via`` array: each node's link to its parent, or -1. Kernels allocate
nothing and clear nothing: they mark visited nodes and links with a stamp that is never reused.

Numba invalidates its cache only when a kernel's own file changes. After editing a kernel that others call, delete
``__pycache__`` in this directory.
"""
