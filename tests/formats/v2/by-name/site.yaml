false_alarm_every: 1000
regimes: {calm: stills}
streams:
  chapters: {source: chapters, normal: calm, changes: [unknown]}
  stills: {source: stills, normal: calm, changes: [unknown]}
training: {accelerator: cpu, preset: tiny.yaml, steps: 30}
scoring: {device: cpu, precision: float32}
adapt: off
