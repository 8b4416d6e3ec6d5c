class ConvergenceWarning(UserWarning):
    pass
