"""Every run behind docs/dictionary_rivals.md: for each comparison, what each method tried."""

from itertools import product

from dictionary_runs import Run

#: The runs of each method, of which the best on the validation signals is reported.
Comparison = dict[str, list[Run]]


def comparison(task: str, nonzeros: int, *methods: tuple[str, int, dict]) -> Comparison:
    """From each method's name, its steps, and a list of values for each of its settings."""
    return {
        method: [
            Run(task, method, nonzeros, steps, dict(zip(grid, values, strict=True)))
            for values in product(*grid.values())
        ]
        for method, steps, grid in methods
    }


JUMP = {"jumprelu_ste_to_input": [True]}

# In a short comparison, the steps are chosen so that all methods take about as long.
MINILM_SHORT = comparison(
    "block3",
    32,
    ("ours", 300, {}),
    ("TopK", 400, {"lr": [1.5e-3, 3e-3, 1e-2]}),
    ("BatchTopK", 370, {"lr": [3e-3, 6e-3]}),
    ("JumpReLU", 480, {"lr": [3e-3, 6e-3]} | JUMP),
    ("Matryoshka", 360, {"lr": [4e-3]}),
    ("MatchingPursuit", 80, {"lr": [5e-3, 1e-2]}),
    ("trainDL", 90, {"lambda1": [2.0]}),
    ("scikit-learn", 8, {"alpha": [2.0]}),
)
MINILM = comparison(
    "block3",
    32,
    ("ours", 1500, {}),
    ("TopK", 1500, {"lr": [3e-3]}),
    ("BatchTopK", 1500, {"lr": [3e-3]}),
    ("JumpReLU", 1500, {"lr": [4e-3]} | JUMP),
    ("Matryoshka", 1500, {"lr": [3e-3]}),
    ("MatchingPursuit", 1500, {"lr": [6e-3]}),
    ("trainDL", 120, {"lambda1": [2.0]}),
)
MINILM["trainDL"].append(Run("block3", "trainDL", 32, 120))  # trained with OMP
MINILM_16 = comparison(
    "block3",
    16,
    ("ours", 500, {}),
    ("TopK", 500, {"lr": [3e-3]}),
    ("BatchTopK", 500, {"lr": [4e-3]}),
    ("MatchingPursuit", 500, {"lr": [3e-3, 6e-3]}),
    ("trainDL", 120, {"lambda1": [2.0]}),
)
MINILM_64 = comparison(
    "block3",
    64,
    ("ours", 500, {}),
    ("TopK", 500, {"lr": [3e-3]}),
    ("BatchTopK", 500, {"lr": [4e-3]}),
    ("MatchingPursuit", 500, {"lr": [6e-3]}),
    ("trainDL", 120, {"lambda1": [2.0]}),
)
SIGNED = Run("block3", "ours", 32, 300, {"nonnegative": False})
#: Further runs of ours, each with its description and its encoder.
MINILM_OURS = [
    ("trained briefly", Run("block3", "ours", 32, 120), ""),
    ("with the thresholds that training left", MINILM["ours"][0], "uncalibrated"),
    ("its dictionary with trainDL's encoder, OMP ±", MINILM["ours"][0], "omp"),
    ("with `exact=True`", MINILM["ours"][0], "exact"),
    ("signed ±", SIGNED, ""),
    ("signed, with `exact=True` ±", SIGNED, "exact"),
]

PLANTED_SHORT = comparison(
    "planted",
    10,
    ("ours", 200, {}),
    ("TopK", 400, {"lr": [5e-3, 1e-2, 2e-2]}),
    ("BatchTopK", 280, {"lr": [5e-3, 1e-2, 2e-2]}),
    ("JumpReLU", 300, {"lr": [5e-3, 1e-2, 2e-2]} | JUMP),
    ("Matryoshka", 240, {"lr": [5e-3, 1e-2, 2e-2]}),
    ("MatchingPursuit", 200, {"lr": [1e-2, 2e-2], "to_residual": [True]}),
    ("trainDL", 120, {"lambda1": [1.0, 2.0, 3.0]}),
    ("scikit-learn", 11, {"alpha": [2.0]}),
)
PLANTED = comparison(
    "planted",
    10,
    ("ours", 1500, {}),
    ("TopK", 1500, {"lr": [3e-3, 1e-2]}),
    ("BatchTopK", 1500, {"lr": [4e-3]}),
    ("JumpReLU", 1500, {"lr": [5e-3]} | JUMP),
    ("Matryoshka", 1500, {"lr": [4e-3]}),
    ("MatchingPursuit", 1500, {"lr": [1e-2], "to_residual": [True]}),
    ("trainDL", 1500, {"lambda1": [2.0]}),
)

PATCHES_SHORT = comparison(
    "patches",
    8,
    ("ours", 600, {"per_signal": [True]}),
    ("trainDL", 1500, {"lambda1": [2.0]}),
)
PATCHES = comparison(
    "patches",
    8,
    ("ours", 1500, {"per_signal": [True]}),
    ("trainDL", 1500, {"lambda1": [2.0]}),
    ("scikit-learn", 40, {"alpha": [2.0]}),
)
PATCHES["trainDL"].append(Run("patches", "trainDL", 8, 1500))  # trained with OMP
