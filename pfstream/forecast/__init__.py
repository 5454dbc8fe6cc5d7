"""Forecasters of the future load, learnt from the asset's own past."""

from pfstream.forecast.base import Forecaster, ForecastSettings, Stage
from pfstream.forecast.constant import Constant
from pfstream.forecast.markov import Markov
from pfstream.forecast.markov_paper import MarkovPaper

FORECASTERS: dict[str, type[Forecaster]] = {
    "constant": Constant,
    "markov-paper": MarkovPaper,
    "markov": Markov,
}

__all__ = ["FORECASTERS", "ForecastSettings", "Forecaster", "Stage"]
