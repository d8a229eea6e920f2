"""The estimation methods. Pass one by name, or as an object to set its options."""

from streamslds.methods.base import Method
from streamslds.methods.gaussian import Gaussian
from streamslds.methods.sbl import SBL

__all__ = [
    "SBL",
    "Gaussian",
    "Method",
]
