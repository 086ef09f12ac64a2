from cpmgee.results.predictions import Predictions
from cpmgee.results.reports import Reports


class Plots(Predictions, Reports):
    pass
