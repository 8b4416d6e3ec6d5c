# Complex codes in blocks of 4, as in channel estimation, beside group FISTA and the oracle.
model:
  networks: [integral, adaptive]
  depth: 12
  learning_rate: {integral: 0.06}
data: {m: 64, n: 128, complex: true, group_size: 4, snr_db: 30, test_size: 500, validation_size: 500}
trainer: {max_steps: 300}
