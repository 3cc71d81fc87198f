"""The integration of ODEs, on plain numbers or traced. `frontend/odes.py` calls it, and passes/roots.py traces it.

integrator  the choice of steps
steppers    one step of the explicit pair, or of the linearly implicit method
switches    the places where a graph of rates jumps or has a kink
untraced    those places in time, for rates that have no graph
"""
