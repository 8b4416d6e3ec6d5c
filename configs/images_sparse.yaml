# Compressive sensing of photographs with sparse codes: at most 150 of the 1,024 atoms in a patch.
# It has more layers than images.yaml, because the last ones must settle on those atoms.
experiment: images
model:
  networks: [adaptive]
  depth: 8
  nonzeros: 150
  layer_args: {adaptive: {tau: 0.4, mu: 0.0, rho: 2.5, alpha: 0.5, k_i: 0.2, nu: 0.0}}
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
