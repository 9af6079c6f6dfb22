{
 "false_alarm_every": 1000,
 "regimes": {
  "calm": "calm.mkv"
 },
 "streams": {
  "door": {
   "source": "${DOOR}",
   "normal": "calm",
   "changes": [
    "unknown"
   ]
  },
  "gate": {
   "source": "${GATE}",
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
 },
 "freeze_after": "2s",
 "adapt": "off"
}