"""Saving an evaluation, with its curve of delay against false alarms."""

from pathlib import Path

from scusum.evaluation.replay import Evaluation
from scusum.storage import replacing, write_document

EVALUATION_VERSION = 1


def write_evaluation(evaluation: Evaluation, folder: Path) -> list[Path]:
    from matplotlib.figure import Figure

    write_document(folder / "evaluation.json", evaluation, EVALUATION_VERSION)
    figure = Figure((6, 4), layout="constrained")
    axes = figure.subplots()
    points = [
        (each.false_alarms, each.median_delay, each) for each in evaluation.curve if each.median_delay is not None
    ]
    axes.plot([point[0] for point in points], [point[1] for point in points], "o-")
    for false_alarms, delay, each in points:
        label = f"b = {each.threshold:.3g}, {each.caught} caught"
        axes.annotate(label, (false_alarms, delay), (6, 3), textcoords="offset points", fontsize=7)
    if evaluation.promised:
        allowed = evaluation.normal_length / evaluation.promised
        axes.axvline(allowed, color="grey", linestyle="--", label="promised at most")
        axes.legend()
    axes.set(xlabel="false alarms in this footage", ylabel="median delay (s)", title="Delay against false alarms")
    axes.set_xlim(right=max(axes.get_xlim()[1], 1.05))
    axes.locator_params("x", integer=True)
    with replacing(folder / "curve.png") as temporary:
        figure.savefig(temporary, dpi=120)
    return [folder / "evaluation.json", folder / "curve.png"]
