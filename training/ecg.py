"""Learns a heartbeat from the first half of an ECG, and finds the beats in the second.

Run `python training/ecg.py mitdb/100`, with the extra `ecg`, on a record of the MIT-BIH Arrhythmia
Database. It redraws the picture in docs/recordings.md.
"""

import argparse

import numpy as np
import torch
import wfdb
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d
from studies.pages import IMAGES
from wfdb.processing import compare_annotations

from torch_iista.lightning import learn_filters

#: The labels that mark beats. The others mark changes of rhythm, noise and comments.
BEATS = list("NLRBAaJSVrFejnE/fQ?")
#: In seconds: how far an event may lie from its label, and how much of the recording is drawn.
TOLERANCE, SHOWN = 0.15, 8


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

    for seed in range(5):
        net = learn_filters(y[None, :, :half], 1, rate // 2 + 1, sum(beats < half), seed=seed)
        events = net(y[:, half:])[0].nonzero()[:, 0].numpy()
        matched = compare_annotations(labels, events, round(TOLERANCE * rate)).tp
        print(f"seed {seed}: {len(events)} events, which match {matched} of {len(labels)} beats")
    draw(net.atoms[0].numpy(), y[:, half:].numpy(), events, labels, rate)


if __name__ == "__main__":
    main()
