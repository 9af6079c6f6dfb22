{
 "false_alarm_every": 1000,
 "regimes": {
  "calm": "calm.csv",
  "leak": "leak.csv"
 },
 "streams": {
  "a": {
   "source": "today.npy",
   "normal": "calm",
   "changes": [
    "leak",
    "unknown"
   ]
  }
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