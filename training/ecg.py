"""Learns a heartbeat from the first half of an ECG, and finds the beats in the second.

Run `python training/ecg.py mitdb/100`, with the extra `ecg`, on a record of the MIT-BIH Arrhythmia
Database. It rewrites a table and a picture of docs/recordings.md.
"""

import argparse

import numpy as np
import torch
import wfdb
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d
from studies.pages import IMAGES, publish
from wfdb.processing import compare_annotations

from torch_iista.lightning import learn_filters

#: The labels that mark beats. The others mark changes of rhythm, noise and comments.
BEATS = list("NLRBAaJSVrFejnE/fQ?")
#: In seconds: how far an event may lie from its label, and how much of the recording is drawn.
TOLERANCE, SHOWN = 0.15, 8
#: Guesses at the beats in a minute, across a resting heart's range. The labels are only for scores.
GUESSES, DRAWN_GUESS = (60, 80, 100), 80
#: Factors on the second half, as a moved electrode or another amplifier would bring.
AMPLITUDES, SEEDS = (1, 0.5, 0.25, 2), range(3)


def draw(
    beat: np.ndarray, y: np.ndarray, events: np.ndarray, labels: np.ndarray, rate: int
) -> None:
    figure = Figure(figsize=(9, 2.8), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 4))
    left.plot((np.arange(beat.shape[1]) - beat.shape[1] // 2) / rate, beat.T)
    left.set(title="The learned beat", xlabel="seconds")
    end = SHOWN * rate
    right.plot(np.arange(end) / rate, y[0, :end], linewidth=0.8)
    top = y[0, :end].max()
    for places, height, marker, name in (
        (events, 1.1, "kv", "found"),
        (labels, 1.25, "r|", "labelled"),
    ):
        seconds = places[places < end] / rate
        right.plot(seconds, np.full(len(seconds), height * top), marker, label=name)
    right.set(
        title="The first lead, at the start of the second half", xlabel="seconds", ylabel="mV"
    )
    figure.legend(loc="outside right center")
    figure.savefig(IMAGES / "ecg.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", help="the path of its .hea, .dat and .atr files, less the suffix")
    path = parser.parse_args().record
    try:
        record, notes = wfdb.rdrecord(path), wfdb.rdann(path, "atr")
    except OSError as error:
        parser.error(str(error))
    rate, beats = round(record.fs), notes.sample[np.isin(notes.symbol, BEATS)]
    leads = record.p_signal.T
    y = torch.tensor(leads - uniform_filter1d(leads, rate)).float()
    half = y.shape[1] // 2
    labels = beats[beats >= half] - half

    def missed_and_false(events: np.ndarray) -> tuple[int, int]:
        tolerance = round(TOLERANCE * rate)
        matched = compare_annotations(labels, events, tolerance).tp if len(events) else 0
        return len(labels) - matched, len(events) - matched

    rows, first, second = [], y[None, :, :half], y[:, half:]
    for guess in GUESSES:
        nonzeros, scores = round(guess * half / rate / 60), []
        for seed in SEEDS:
            net = learn_filters(first, 1, rate // 2 + 1, nonzeros, seed=seed)
            found = [net(factor * second)[0].nonzero()[:, 0].numpy() for factor in AMPLITUDES]
            scores.append([*map(missed_and_false, found)])
        rows.append([str(guess), *[f"{a:,.0f} / {b:,.0f}" for a, b in np.median(scores, 0)]])
        if guess == DRAWN_GUESS:
            draw(net.atoms[0].numpy(), second.numpy(), found[0], labels, rate)
    print(f"{len(labels)} labelled beats, or {60 * rate * len(labels) / half:.0f} a minute")
    header = ["guess, beats a minute", *[f"amplitude × {factor}" for factor in AMPLITUDES]]
    publish("recordings.md", "ecg", header, rows)


if __name__ == "__main__":
    main()
