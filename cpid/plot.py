"""Figures. Each draws on the matplotlib axes it is given, or on new ones, and returns them."""

from cpid._figures.regions import panels, regions, value
from cpid._figures.stream import stream
from cpid._figures.sweep import heatmap, risk, tradeoff

__all__ = ["heatmap", "panels", "regions", "risk", "stream", "tradeoff", "value"]
