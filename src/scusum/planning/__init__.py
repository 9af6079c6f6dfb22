"""From a site to what is watched: models, stream plans and a calibration."""
