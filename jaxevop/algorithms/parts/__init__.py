"""The parts of model-based algorithms: models, safe sets and proposals."""
