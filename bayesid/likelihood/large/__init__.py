"""The filters for a model of many states, a `StencilModel`.

ensrf.py          the local ensemble square-root filter, which takes any such model
localisation.py   how far each sensor's update reaches
blocks.py         one ensemble's forecast, shared among processes
kalman.py         the Kalman filter, which is exact for a linear model while its covariance fits
cost.py           what a pass of either costs
"""
