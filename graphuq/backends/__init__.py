"""Runs a plan. Start with `grid.py`, which runs its stages in order; `stream.py` does so window by window.

`code` picks NumPy (`numpy_stage`, `numpy_source`) or `native` for each stage. `externals` and `runs` call solvers.
`reductions` sums and projects a block of a grid's values. `sampling` reduces a sample's values.
"""
