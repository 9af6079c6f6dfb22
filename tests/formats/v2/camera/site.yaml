{
 "false_alarm_every": 1000,
 "regimes": {
  "calm": "calm.mkv"
 },
 "streams": {
  "a": {
   "source": "today.mkv",
   "normal": "calm",
   "changes": [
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