# The benchmark at three noise levels. Give configs/self_tuning.yaml or configs/integral.yaml first.
sweep:
  data.snr_db: [null, 40, 20]
data: {test_size: 10000, baselines: []}
