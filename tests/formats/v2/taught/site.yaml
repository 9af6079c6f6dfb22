{
 "false_alarm_every": 1000,
 "regimes": {
  "calm": "calm.csv"
 },
 "streams": {
  "a": {
   "source": "today.csv",
   "normal": "calm"
  }
 },
 "adapt": "off",
 "webhook": "${HOOK}",
 "training": {
  "accelerator": "cpu",
  "preset": "tiny.yaml",
  "steps": 60
 },
 "scoring": {
  "device": "cpu",
  "precision": "float32"
 }
}
