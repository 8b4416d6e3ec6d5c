# The rare densest signals set the noiseless error, so training sees more of them.
model: {networks: [adaptive]}
data: {train_density: [0.1, 0.13], batch_size: 256, validation_size: 10000, steps_per_epoch: 500}
