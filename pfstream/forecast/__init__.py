"""Forecasters of the future load, learnt from the asset's own past."""

from pfstream.forecast.auto import Auto
from pfstream.forecast.base import Forecaster, ForecastSettings, Stage
from pfstream.forecast.baselines import Bootstrap, Constant
from pfstream.forecast.lstm import Lstm
from pfstream.forecast.markov import Markov, MarkovPaper
from pfstream.forecast.repeat import Repeat
from pfstream.forecast.schedule import Schedule

FORECASTERS: dict[str, type[Forecaster]] = {
    "constant": Constant,
    "markov-paper": MarkovPaper,
    "markov": Markov,
    "lstm": Lstm,
    "bootstrap": Bootstrap,
    "repeat": Repeat,
    "schedule": Schedule,
    "auto": Auto,
}

__all__ = ["FORECASTERS", "ForecastSettings", "Forecaster", "Stage"]
