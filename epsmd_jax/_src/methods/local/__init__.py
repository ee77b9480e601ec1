"""The problem near one point: linearisation, subproblem, KKT test and restoration."""
