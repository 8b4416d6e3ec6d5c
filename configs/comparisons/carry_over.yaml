# Train once, and test on other noise and sparsity. Give the config that trains first.
train_once: true
sweep:
  data.snr_db: [0, 20, 40, null]
  data.density: [0.02, 0.1, 0.16]
data: {baselines: [vamp, vamp_published]}
