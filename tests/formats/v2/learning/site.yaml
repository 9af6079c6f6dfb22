{
 "false_alarm_every": 1000,
 "regimes": {
  "calm": "calm.npy"
 },
 "streams": {
  "a": {
   "source": "today.npy",
   "normal": "calm"
  }
 },
 "adapt": {
  "settle_after": 150
 },
 "training": {
  "accelerator": "cpu",
  "preset": "tiny.yaml",
  "steps": 30
 },
 "scoring": {
  "device": "cpu",
  "precision": "float32"
 }
}