"""Every run behind docs/dictionary_rivals.md: for each comparison, what each method tried."""

from dictionary_runs import Run

#: A row for each method and length of training. Its best run on validation signals is reported.
Comparison = list[list[Run]]
#: A row, as its method, its batches and the settings of each run.
Row = tuple[str, int, list[dict]]

DEFAULTS: list[dict] = [{}]
JUMP = {"jumprelu_ste_to_input": True}
#: Its λ is the best of the shorter runs at L0 32.
TRAIN_DL: Row = ("trainDL", 1500, [{"lambda1": 1.0}])
#: The longest runs, by task, method and batches, which are not repeated to time them.
UNTIMED = {
    ("block3", "trainDL", 1500),
    ("planted", "scikit-learn", 300),
}


def comparison(task: str, nonzeros: int, *rows: Row) -> Comparison:
    return [
        [Run(task, method, nonzeros, steps, settings) for settings in tried]
        for method, steps, tried in rows
    ]


def grid(name: str, *values: float, **others: object) -> list[dict]:
    return [{name: value} | others for value in values]


RATES = (0.0015, 0.003, 0.006)
#: The methods that are slower than ours have a shorter run too, of about as many seconds.
MINILM = comparison(
    "block3",
    32,
    ("ours", 1500, DEFAULTS),
    ("ours", 300, DEFAULTS),
    ("TopK", 1500, grid("lr", *RATES)),
    ("BatchTopK", 1500, grid("lr", *RATES)),
    ("JumpReLU", 1500, grid("lr", *RATES, 0.012, **JUMP)),
    ("Matryoshka", 1500, grid("lr", *RATES)),
    ("MatchingPursuit", 1500, grid("lr", 0.003, 0.006)),
    ("MatchingPursuit", 350, grid("lr", 0.003, 0.006, 0.012)),
    TRAIN_DL,
    ("trainDL", 390, grid("lambda1", 0.7, 1.0, 1.4, 2.0)),
    ("trainDL", 390, grid("lambda1", 2.0)),  # the quickest of those
    ("scikit-learn", 40, grid("alpha", 1.0, 2.0)),
)

#: The two best dictionaries for the language model, which are also compared under one encoder.
UNDER_OMP = comparison("block3", 32, ("ours", 1500, DEFAULTS), TRAIN_DL)

PLANTED = comparison(
    "planted",
    10,
    ("ours", 1500, DEFAULTS),
    ("ours", 300, DEFAULTS),
    ("TopK", 1500, grid("lr", 0.003, 0.006, 0.012)),
    ("TopK", 6000, grid("lr", 0.003, 0.006)),
    ("BatchTopK", 1500, grid("lr", 0.003, 0.006, 0.012)),
    ("JumpReLU", 1500, grid("lr", 0.003, 0.006, 0.012, **JUMP)),
    ("Matryoshka", 1500, grid("lr", 0.003, 0.006, 0.012)),
    ("MatchingPursuit", 1500, grid("lr", 0.012, 0.024, 0.048, to_residual=True)),
    ("trainDL", 1500, grid("lambda1", 0.7, 1.0, 1.4, 2.0)),
    ("trainDL", 150, grid("lambda1", 0.7, 1.0, 1.4, 2.0)),
    ("scikit-learn", 300, grid("alpha", 1.4)),
    ("scikit-learn", 50, grid("alpha", 1.4, 2.0, 2.8)),
)

PATCHES = comparison(
    "patches",
    8,
    ("ours", 1500, [{"per_signal": True}]),
    ("trainDL", 1500, [*grid("lambda1", 1.0, 1.4, 2.0), {}]),  # the last is trained with OMP
)
