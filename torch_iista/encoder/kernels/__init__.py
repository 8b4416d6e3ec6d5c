"""The search over supports and the Lasso, fused. Tests hold both to their plain versions."""
