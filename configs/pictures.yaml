# The weights of SparseReconstructor(pretrained=True), from synthetic pictures alone.
experiment: pictures
model:
  learning_rate: 0.003
data:
  count: 4000
  steps_per_epoch: 1000
trainer:
  max_steps: 35000
  # Only the gates' convolutions run in it. On a CPU without bfloat16, 32-true is quicker.
  precision: bf16-mixed
