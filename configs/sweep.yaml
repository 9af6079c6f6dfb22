# A W&B sweep of two learning rates and two seeds. It is no preset. See docs/experiments.md.
#   wandb sweep configs/sweep.yaml
#   SITE=mysite/site.yaml wandb agent ENTITY/PROJECT/SWEEP_ID
program: scripts/train.py
method: grid
metric: {name: held_out_loss, goal: minimize}
parameters:
  training.learning_rate: {values: [0.004, 0.016]}
  training.seed: {values: [0, 1]}
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - ${envvar:SITE}
  - --wandb.group=sweep  # turns W&B on for a site without that section
  - ${args}
