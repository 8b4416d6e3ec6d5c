# Compressive sensing of photographs with sparse codes. It is images.yaml with rho held fixed:
# a learned rho falls until nearly every coefficient passes its threshold.
experiment: images
model:
  networks: [adaptive]
  depth: 5
  layer_args:
    adaptive:
      tau: 0.4
      mu: 0.0
      rho: 1.85
      alpha: 0.5
      k_i: 0.2
      nu: 0.0
      learn: [tau, mu, alpha, k_i, gamma, nu]
  learning_rate: 0.02
  dictionary_learning_rate: 0.006
  warmup: 0.03
  loss: mean_norm
data:
  atoms: 1024
  batch_size: 256
  steps_per_epoch: 500
trainer:
  max_steps: 4000
