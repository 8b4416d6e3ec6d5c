# The default experiment, trained only as long as its conclusions need. `make run` uses it.
data:
  steps_per_epoch: 50
trainer:
  max_steps: 200
