# The networks of configs/integral.yaml at three noise levels. Give that file first.
sweep:
  data.snr_db: [null, 40, 20]
data: {test_size: 10000, baselines: []}
