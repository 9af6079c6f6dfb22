# For a GPU. The settings are explained in small.yaml.
frames:
  widths: [64, 128, 192, 256]
  depth: 2
  steps: 30000
  batch_size: 128
  learning_rate: 0.001
  sigma_range: [0.02, 1.0]
  average_decay: 0.999
  validate_every: 500
vectors:
  widths: [256]
  depth: 4
  steps: 20000
  batch_size: 512
  learning_rate: 0.001
  sigma_range: [0.05, 2.0]
  average_decay: 0.999
  validate_every: 500
