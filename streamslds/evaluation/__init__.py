"""Is a model fit to deploy? `evaluate` answers that on an attack-free log which the model has not seen."""

from streamslds.evaluation.evaluating import evaluate
from streamslds.evaluation.results import Detection, Evaluation, Load, Recommendation, SensorResult

__all__ = ["Detection", "Evaluation", "Load", "Recommendation", "SensorResult", "evaluate"]
