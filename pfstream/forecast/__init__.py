"""Forecasters of the future load, learnt from the asset's own past.

`history` keeps one load's past, `base` says what a forecaster is, and `loads` runs one for each of an
asset's loads. For a battery, `focus` picks the part of the past that counts, and `unseen` adds the peaks that
slow samples miss. The other files are the forecasters. This package may import `filters` and `dynamics`.
"""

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
