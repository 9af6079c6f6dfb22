# For processors: the quickest to train, and the most cameras per core at detection.
frames:
  widths: [16, 32, 48]  # U-Net channels at 32×32, 16×16 and 8×8
  depth: 1              # 3×3 convolutions at each level
  steps: 300
  batch_size: 8         # per device
  optimizer: muon       # or adamw, the default, which needs about four times the steps
  learning_rate: 0.016  # the peak of the one cycle
  sigma_range: [0.03, 0.6]  # training noise, log-uniform, on pixels in 0 to 1
  average_decay: 0.99   # of the weights' moving average
  validate_every: 50    # steps; also how often a checkpoint is saved
vectors:
  widths: [128]         # hidden units
  depth: 3              # hidden layers
  steps: 2000
  batch_size: 256
  learning_rate: 0.002
  sigma_range: [0.05, 2.0]  # in standard deviations of the normal regime
  average_decay: 0.99
  validate_every: 100
