"""The HTML report and Weights & Biases."""
