frames:
  widths: [4, 4]
  depth: 1
  steps: 1200
  batch_size: 16
  learning_rate: 0.004
  sigma_range: [0.03, 0.6]
  average_decay: 0.99
  validate_every: 100
vectors:
  widths: [4]
  depth: 3
  steps: 2000
  batch_size: 256
  learning_rate: 0.002
  sigma_range: [0.05, 2.0]
  average_decay: 0.99
  validate_every: 100
