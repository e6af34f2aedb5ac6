class Estimator:
    def __init__(self, model):
        self.model = model

    is_exact = True

    def refresh(self, point, slopes):
        return point, slopes

    def passes(self):
        return float(self.model.gradients)
