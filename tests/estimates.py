"""What `Monitor.update` returned, in the form that `Monitor.run` returns."""

import pandas as pd


def as_table(estimates):
    return pd.DataFrame(estimates).assign(soh_measured=[estimate.soh_measured for estimate in estimates])
