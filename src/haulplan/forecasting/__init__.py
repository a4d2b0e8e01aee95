"""What is to come: the load of links, and requests that recur."""

from haulplan.forecasting.backtest import Backtest, backtest
from haulplan.forecasting.load import Forecast, LoadModel, forecast_load
from haulplan.forecasting.recurring import Pattern, RecurringDemand

__all__ = ["Backtest", "Forecast", "LoadModel", "Pattern", "RecurringDemand", "backtest", "forecast_load"]
