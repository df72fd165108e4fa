from .model import Curvature, CurvatureChoice  # noqa: F401  # MOVED
