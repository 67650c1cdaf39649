"""Figures. Each draws on the matplotlib axes it is given, or on new ones, and returns them."""

from cpid._figures.backtest import backtest
from cpid._figures.regions import panels, regions
from cpid._figures.stream import stream
from cpid._figures.sweep import heatmap, risk
from cpid._figures.tradeoff import tradeoff
from cpid._figures.value import value

__all__ = ["backtest", "heatmap", "panels", "regions", "risk", "stream", "tradeoff", "value"]
