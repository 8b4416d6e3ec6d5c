"""The kernels of `BudgetIISTALayer`. `launch.py` is the way in."""
