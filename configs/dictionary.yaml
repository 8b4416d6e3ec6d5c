# A dictionary for 8 x 8 patches of photographs. --data.signals gives it your own pictures or file.
experiment: dictionary
model:
  atoms: 256
  nonzeros: 8
  nonnegative: false
  per_signal: true
data:
  example: true
